//! Which feeds have each name.

use std::collections::HashMap;
use std::fmt;

use crate::keys::Key;

#[derive(Default)]
pub(super) struct NameTable {
    /// One feed for each name.
    first: HashMap<String, Key>,
    /// The feeds whose name was taken when they came, as after a folder was copied in by hand.
    further: Vec<(String, Key)>,
}

/// Two feeds whose records have the same name. It stands for neither, since a guess could have a
/// job write to the wrong one, expire it or serve it.
pub(crate) struct NameClash {
    pub name: String,
    keys: [Key; 2],
}

impl NameTable {
    /// The feed that alone has `name`.
    pub fn owner(&self, name: &str) -> Result<Option<Key>, NameClash> {
        let Some(&first) = self.first.get(name) else { return Ok(None) };
        match self.further.iter().find(|(other, _)| other == name) {
            Some(&(_, second)) => Err(NameClash { name: name.to_owned(), keys: [first, second] }),
            None => Ok(Some(first)),
        }
    }

    pub fn add(&mut self, name: String, key: Key) {
        match self.first.get(&name) {
            Some(_) => self.further.push((name, key)),
            None => _ = self.first.insert(name, key),
        }
    }

    /// `key` no longer has `name`.
    pub fn release(&mut self, name: &str, key: Key) {
        self.further.retain(|&(_, other)| other != key);
        if self.first.get(name) != Some(&key) {
            return;
        }
        self.first.remove(name);
        if let Some(place) = self.further.iter().position(|(other, _)| other == name) {
            self.first.extend([self.further.remove(place)]);
        }
    }

    pub fn clashes(&self) -> Vec<NameClash> {
        let clash = |(name, second): &(String, Key)| {
            Some(NameClash { name: name.clone(), keys: [*self.first.get(name)?, *second] })
        };
        self.further.iter().filter_map(clash).collect()
    }
}

impl fmt::Display for NameClash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, keys: [first, second] } = self;
        write!(
            f,
            "the feeds {first:.8} and {second:.8} are both named \"{name}\", so the name means \
             neither; `feedmesh rename` the one that should not have it, by those digits"
        )
    }
}
