//! Encrypted appends at an index that has been used before.

use std::collections::HashSet;

use super::Copy;
use crate::feed::Append;
use crate::feed::cipher::Cipher;
use crate::feed::layout::HEADER_SIZE;
use crate::merkle::Blocks;
use crate::storage::{Mode, Name};

fn cipher(copy: &Copy) -> Cipher {
    Cipher::new(copy.store.key(), copy.store.own_read_key().unwrap())
}

/// Writes block 1, and returns the nonce that has reached the data file.
fn write(copy: &Copy) -> (Append, Vec<u8>) {
    let append = copy.store.begin_append().unwrap().encrypting(Some(cipher(copy)));
    let append = append.write(&Blocks::join(["the same content"]).unwrap()).unwrap();
    assert_eq!(append.length(), 2);
    let data = copy.disk.folder().open(Name::Data, Mode::Read).unwrap();
    (append, data.read(HEADER_SIZE as u64, 24).unwrap())
}

#[test]
fn an_index_gets_another_nonce_after_a_dropped_tail_a_crash_and_a_restore() {
    let writer = Copy::with([[0; HEADER_SIZE]]);
    let backup = writer.duplicate();

    let (_, dropped) = write(&writer);
    let (unsigned, before_crash) = write(&writer);
    let recovered = Copy::open(writer.disk.duplicate());
    drop(unsigned);

    let mut nonces = HashSet::from([dropped, before_crash]);
    for copy in [recovered, backup] {
        let (append, nonce) = write(&copy);
        append.commit().unwrap();
        let stored = copy.store.read(1..2, u64::MAX).unwrap().blocks;
        assert!(stored.data().starts_with(&nonce));
        assert_eq!(cipher(&copy).decrypt(1, &stored).unwrap().data(), "the same content");
        nonces.insert(nonce);
    }
    assert_eq!(nonces.len(), 4);
}
