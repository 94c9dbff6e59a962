//! The lines and the JSON of what `kv` and `folder` list.

use std::time::{Duration, SystemTime};

use feedmesh::{Commit, DirEntry, Entry, KeyChange, Listed, PathChange, Quoted};
use serde_json::{Value, json};

/// An item of a stream, as a line of text or as JSON.
pub trait Item {
    fn text(&self) -> String;
    fn json(&self) -> Value;
}

/// An object with `bytes` as `name`, or in hex as `name_hex` if they are not UTF-8.
fn named(name: &str, bytes: &[u8], mut object: Value) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}_hex")] = hex::encode(bytes).into(),
    }
    object
}

fn verb(is_there: bool) -> &'static str {
    if is_there { "put" } else { "del" }
}

impl Item for Vec<u8> {
    fn text(&self) -> String {
        Quoted(self).to_string()
    }

    fn json(&self) -> Value {
        named("key", self, json!({}))
    }
}

impl Item for DirEntry {
    fn text(&self) -> String {
        Quoted(&self.name).to_string()
    }

    fn json(&self) -> Value {
        named("name", &self.name, json!({ "kind": self.kind }))
    }
}

impl Item for Commit {
    fn text(&self) -> String {
        let time = humantime::format_rfc3339_seconds(
            SystemTime::UNIX_EPOCH + Duration::from_millis(self.time_ms),
        );
        format!("{} {time} {}", self.version, hex::encode(&self.root))
    }

    fn json(&self) -> Value {
        json!(self)
    }
}

impl Item for KeyChange {
    fn text(&self) -> String {
        format!("{} {}", verb(self.new.is_some()), Quoted(&self.key))
    }

    fn json(&self) -> Value {
        json!(self)
    }
}

impl Item for PathChange {
    fn text(&self) -> String {
        format!("{} {}", verb(self.new.is_some()), Quoted(&self.path))
    }

    fn json(&self) -> Value {
        let [old, new] = [&self.old, &self.new].map(|entry| entry.as_ref().map(Entry::kind));
        named("path", &self.path, json!({ "old": old, "new": new }))
    }
}

/// As `ls -l` has it: the kind and mode, the size, the time and the name.
impl Item for Listed {
    fn text(&self) -> String {
        let (name, unknown) = (Quoted(&self.name), || "-".to_owned());
        let mode = |kind: char| match self.mode {
            Some(mode) => format!("{kind}{}", permissions(mode)),
            None => format!("{kind}?????????"),
        };
        let (mode, size, time, name) = match &self.entry {
            Entry::File(file) => {
                let time =
                    jiff::Timestamp::from_second(file.modified.0).map(|time| time.to_string());
                let mut mode = mode('-');
                if self.mode.is_none() {
                    mode.replace_range(3..4, if file.executable { "x" } else { "-" });
                }
                (mode, file.size.to_string(), time.unwrap_or_else(|_| unknown()), name.to_string())
            }
            Entry::Symlink(target) => {
                let name = format!("{name} -> {}", Quoted(target));
                ("lrwxrwxrwx".into(), unknown(), unknown(), name)
            }
            _ => (mode('d'), unknown(), unknown(), name.to_string()),
        };
        format!("{mode} {size:>13} {time:20} {name}")
    }

    fn json(&self) -> Value {
        let mut object = json!({ "kind": self.entry.kind(), "mode": self.mode });
        match &self.entry {
            Entry::File(file) => {
                let (seconds, nanoseconds) = file.modified;
                let milliseconds =
                    seconds.saturating_mul(1000).saturating_add((nanoseconds / 1_000_000).into());
                object["size"] = file.size.into();
                object["modified_ms"] = milliseconds.into();
                object["executable"] = file.executable.into();
                object["sha256"] = hex::encode(file.hash).into();
            }
            Entry::Symlink(target) => object = named("target", target, object),
            _ => {}
        }
        named("name", &self.name, object)
    }
}

fn permissions(mode: u32) -> String {
    let class = |(shift, special, marks): (u32, u32, [char; 2])| {
        let has = |right: u32| mode >> shift & right != 0;
        let last = match (mode & special != 0, has(1)) {
            (true, is_executable) => marks[usize::from(is_executable)],
            (false, true) => 'x',
            (false, false) => '-',
        };
        [if has(4) { 'r' } else { '-' }, if has(2) { 'w' } else { '-' }, last]
    };
    [(6, 0o4000, ['S', 's']), (3, 0o2000, ['S', 's']), (0, 0o1000, ['T', 't'])]
        .into_iter()
        .flat_map(class)
        .collect()
}
