//! Which feed each name stands for.

use std::collections::HashMap;
use std::fmt;

use crate::keys::Key;

#[derive(Default)]
pub(super) struct NameTable {
    owners: HashMap<String, Key>,
    /// The feeds whose name was taken when they came, as after a folder was copied in by hand.
    hidden: Vec<(String, Key)>,
}

/// Two feeds whose records have the same name.
pub(crate) struct NameClash {
    pub name: String,
    owner: Key,
    hidden: Key,
}

impl NameTable {
    pub fn owner(&self, name: &str) -> Option<Key> {
        self.owners.get(name).copied()
    }

    pub fn add(&mut self, name: String, key: Key) {
        match self.owner(&name) {
            Some(_) => self.hidden.push((name, key)),
            None => _ = self.owners.insert(name, key),
        }
    }

    /// `key` no longer has `name`. A hidden feed of that name then gets it, as it would at a start.
    pub fn release(&mut self, name: &str, key: Key) {
        self.hidden.retain(|&(_, hidden)| hidden != key);
        if self.owner(name) != Some(key) {
            return;
        }
        self.owners.remove(name);
        if let Some(place) = self.hidden.iter().position(|(hidden, _)| hidden == name) {
            self.owners.extend([self.hidden.remove(place)]);
        }
    }

    pub fn clashes(&self) -> Vec<NameClash> {
        let clash = |(name, hidden): &(String, Key)| {
            Some(NameClash { name: name.clone(), owner: self.owner(name)?, hidden: *hidden })
        };
        self.hidden.iter().filter_map(clash).collect()
    }
}

impl fmt::Display for NameClash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { owner, hidden, .. } = self;
        write!(
            f,
            "the feeds {owner:.8} and {hidden:.8} both have this name, which now means the first; \
             stop the daemon, and `feedmesh rename` one of them by those digits"
        )
    }
}
