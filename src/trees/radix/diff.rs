//! Walks the keys at which two trees differ, in byte order. A listing is a diff with nothing.
//!
//! Tree order is not byte order, so the walk expands one whole key byte at a time, and sorts.

use std::rc::Rc;

use bytes::Bytes;

use super::RadixNode;
use crate::trees::witness::{Pointer, Source, TreeError, codec};

pub(crate) struct Diff<'a> {
    prefix: &'a [u8],
    /// Only keys above this one are yielded.
    after: Option<&'a [u8]>,
    key: Vec<u8>,
    /// What is left to visit, the next on top: the length of its key, its last byte, and where
    /// that leads in each tree.
    stack: Vec<(usize, u8, Pair)>,
}

type Values = [Option<Bytes>; 2];
type Pair = [Option<Cursor>; 2];

/// A position in a tree: some way into a node's extension.
#[derive(Clone)]
struct Cursor {
    pointer: Pointer,
    node: Option<Rc<RadixNode>>,
    used: usize,
}

impl<'a> Diff<'a> {
    pub fn new(roots: [Option<Pointer>; 2], prefix: &'a [u8], after: Option<&'a [u8]>) -> Self {
        Self {
            prefix,
            after,
            key: Vec::new(),
            stack: vec![(0, 0, roots.map(|root| root.map(Cursor::at)))],
        }
    }

    /// If false, there may or may not be another key.
    pub fn is_done(&self) -> bool {
        self.stack.is_empty()
    }

    /// The next key, with its value in each tree.
    pub fn next(
        &mut self,
        source: &mut dyn Source<RadixNode>,
    ) -> Result<Option<(Vec<u8>, Values)>, TreeError> {
        while let Some((length, byte, mut pair)) = self.stack.pop() {
            self.key.truncate(length.saturating_sub(1));
            self.key.extend((length > 0).then_some(byte));
            if is_same(&pair) {
                continue;
            }
            let mut values = [None, None];
            for (cursor, value) in pair.iter_mut().zip(&mut values) {
                *value =
                    cursor.as_mut().map_or(Ok(None), |cursor| cursor.value(source, 8 * length))?;
            }
            let first = self.stack.len();
            self.expand(source, pair, 0, 0)?;
            self.stack[first..].sort_by_key(|&(_, byte, _)| std::cmp::Reverse(byte));

            let is_wanted =
                length >= self.prefix.len() && self.after.is_none_or(|after| *self.key > *after);
            if is_wanted && values[0] != values[1] {
                return Ok(Some((self.key.clone(), values)));
            }
        }
        Ok(None)
    }

    /// Pushes each next byte whose first `bits` bits are `byte`, and under which the trees differ.
    fn expand(
        &mut self,
        source: &mut dyn Source<RadixNode>,
        pair: Pair,
        bits: usize,
        byte: u8,
    ) -> Result<(), TreeError> {
        let length = self.key.len();
        let mask = (1u16 << bits) - 1;
        let is_off_prefix =
            self.prefix.get(length).is_some_and(|&wanted| u16::from(wanted ^ byte) & mask != 0);
        if is_off_prefix || is_same(&pair) {
            return Ok(());
        }
        if bits == 8 {
            let least = self.after.and_then(|after| after.strip_prefix(&self.key[..])?.first());
            if least.is_none_or(|&least| byte >= least) {
                self.stack.push((length + 1, byte, pair));
            }
            return Ok(());
        }
        // Most bytes lie inside the extension of a single leaf.
        if let (0, [Some(cursor), None] | [None, Some(cursor)]) = (bits, &pair)
            && let Some(whole) = cursor
                .node
                .as_ref()
                .and_then(|node| node.extension.get(cursor.used..cursor.used + 8))
        {
            let byte = codec::pack(whole);
            return self.expand(
                source,
                pair.map(|cursor| cursor.map(|cursor| Cursor { used: cursor.used + 8, ..cursor })),
                8,
                byte,
            );
        }
        let [old, new] = pair.map(|cursor| {
            cursor.map_or(Ok([None, None]), |cursor| cursor.step(source, 8 * length + bits))
        });
        let ([old_left, old_right], [new_left, new_right]) = (old?, new?);
        self.expand(source, [old_left, new_left], bits + 1, byte)?;
        self.expand(source, [old_right, new_right], bits + 1, byte | 1 << bits)
    }
}

fn is_same(pair: &Pair) -> bool {
    let [old, new] = pair
        .each_ref()
        .map(|cursor| cursor.as_ref().map(|cursor| (&cursor.pointer.hash, cursor.used)));
    old == new
}

impl Cursor {
    fn at(pointer: Pointer) -> Self {
        Self { pointer, node: None, used: 0 }
    }

    /// `at` is the cursor's bit position in the key.
    fn node(
        &mut self,
        source: &mut dyn Source<RadixNode>,
        at: usize,
    ) -> Result<Rc<RadixNode>, TreeError> {
        match &self.node {
            Some(node) => Ok(node.clone()),
            None => {
                Ok(self.node.insert(RadixNode::load(source, &self.pointer, at)?.into()).clone())
            }
        }
    }

    fn value(
        &mut self,
        source: &mut dyn Source<RadixNode>,
        at: usize,
    ) -> Result<Option<Bytes>, TreeError> {
        let node = self.node(source, at)?;
        Ok(node
            .value
            .as_ref()
            .filter(|_| self.used == node.extension.len())
            .map(|value| value.bytes.clone()))
    }

    /// Where a 0 and a 1 lead from here.
    fn step(mut self, source: &mut dyn Source<RadixNode>, at: usize) -> Result<Pair, TreeError> {
        let node = self.node(source, at)?;
        let Some(&bit) = node.extension.get(self.used) else {
            return Ok(node.children.map(|pointer| pointer.map(Self::at)));
        };
        self.used += 1;
        Ok(if bit { [None, Some(self)] } else { [Some(self), None] })
    }
}
