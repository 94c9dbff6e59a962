//! Checks a proof file about a map or a folder, and writes what it proves.

use std::io::{self, BufWriter, Read, Write};

use bytes::Bytes;
use serde::ser::{SerializeMap, Serializer};
use sha2::{Digest, Sha256};

use super::Proven;
use super::proven::{invalid, rejected, unreadable};
use crate::error::Result;
use crate::feed::cipher::Cipher;
use crate::feed::proof_file::Checker;
use crate::proto;
use crate::proto::question::Topic;
use crate::text::{Quoted, serialize_bytes};
use crate::trees::directory::{FileEntry, Item};
use crate::trees::question::{self, Answered, EvidenceError, MAX_PROOF_FILE, Reply};
use crate::trees::witness::TreeError;

pub(crate) fn check(
    mut checker: Checker<impl Read>,
    claim: proto::Evidence,
    cipher: Option<&Cipher>,
    content: impl Write,
) -> Result<Proven> {
    let checked = question::check(&mut checker, claim, cipher, MAX_PROOF_FILE).map_err(
        |error| match error {
            EvidenceError::File(error) => invalid(error),
            EvidenceError::Tree(TreeError::Source(error)) => {
                unreadable(TreeError::Source(error).into())
            }
            EvidenceError::Tree(error) => rejected(error),
        },
    )?;
    let Answered { commit, reply } = checked.answered;
    let mut rest = checker.into_input();
    let mut content = BufWriter::new(content);
    let quoted = |bytes: &[u8]| Quoted(bytes).to_string();
    let proven = match (checked.question.topic, reply) {
        (Some(Topic::Lookup(lookup)), Reply::Values(values)) => {
            write_values(&lookup.keys, &values, &mut content)?;
            let keys = |is_present: bool| {
                lookup
                    .keys
                    .iter()
                    .zip(&values)
                    .filter(|(_, value)| value.is_some() == is_present)
                    .map(|(key, _)| quoted(key))
                    .collect()
            };
            Proven::Values { commit, present: keys(true), absent: keys(false) }
        }
        (Some(Topic::Keys(page)), Reply::Keys { keys, more }) => {
            keys.iter().try_for_each(|key| writeln!(content, "{}", Quoted(key)))?;
            Proven::Keys {
                commit,
                prefix: quoted(&page.prefix),
                count: keys.len() as u64,
                complete: !more && page.after.is_none(),
            }
        }
        (Some(Topic::Path(path)), Reply::Entry(entry)) => {
            match &entry {
                Some(Item::File(file)) => copy_file(&file.entry, &mut rest, &mut content)?,
                Some(Item::Symlink(target)) => content.write_all(target)?,
                _ => {}
            }
            Proven::Path {
                commit,
                path: quoted(&path),
                kind: entry.as_ref().map(|item| item.entry().kind()),
            }
        }
        (Some(Topic::Names(page)), Reply::Names(listing)) => {
            let (length, names) =
                listing.map_or((None, Vec::new()), |(length, names)| (Some(length), names));
            names.iter().try_for_each(|entry| writeln!(content, "{}", Quoted(&entry.name)))?;
            Proven::Listing {
                commit,
                path: quoted(&page.path),
                positions: page.offset..page.offset + names.len() as u64,
                length,
            }
        }
        (_, Reply::Change(operations)) => {
            operations.iter().try_for_each(|(path, entry)| {
                writeln!(
                    content,
                    "{} {}",
                    if entry.is_some() { "put" } else { "del" },
                    Quoted(path)
                )
            })?;
            Proven::Change { commit, operations: operations.len() as u64 }
        }
        _ => unreachable!("a reply is of the kind of its question"),
    };
    if rest.read(&mut [0])? > 0 {
        return Err(rejected("more follows the proof"));
    }
    content.flush()?;
    Ok(proven)
}

fn write_values(
    keys: &[Vec<u8>],
    values: &[Option<Bytes>],
    content: &mut impl Write,
) -> io::Result<()> {
    if let [value] = values {
        return content.write_all(value.as_deref().unwrap_or_default());
    }
    for (key, value) in keys.iter().zip(values) {
        let mut serializer = serde_json::Serializer::new(&mut *content);
        let mut object = serializer.serialize_map(Some(2))?;
        serialize_bytes(&mut object, "key", Some(key))?;
        serialize_bytes(&mut object, "value", value.as_deref())?;
        object.end()?;
        writeln!(content)?;
    }
    Ok(())
}

/// A file's content follows the evidence, and is proven by the hash in its entry.
fn copy_file(file: &FileEntry, proof: impl Read, content: &mut impl Write) -> Result<()> {
    let (mut rest, mut hash, mut piece) = (proof.take(file.size), Sha256::new(), vec![0; 64 << 10]);
    while let length @ 1.. = rest.read(&mut piece)? {
        hash.update(&piece[..length]);
        content.write_all(&piece[..length])?;
    }
    if rest.limit() > 0 || hash.finalize()[..] != file.hash {
        return Err(rejected("the file's content does not match its hash"));
    }
    Ok(())
}
