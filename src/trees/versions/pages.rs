//! Stores tree elements in blocks.
//!
//! A page is a block of records. A record is an element's hashed bytes behind their length, the
//! location of each child, and the block of a large value, or 0.

use std::collections::HashMap;
use std::mem;

use bytes::Bytes;

use super::BlockSource;
use crate::trees::witness::{Element, Location, Pointer, Source, TreeError, codec};

/// A block for each element would add 80 bytes of Merkle tree to each, and a request.
const PAGE_SIZE: usize = 4096;
/// A larger value has a block of its own, and is not copied when its node changes.
const MAX_INLINE: usize = 512;
const CACHE_BYTES: usize = 8 << 20;

pub(crate) struct Pages<'a> {
    pub blocks: &'a mut dyn BlockSource,
    /// Whether most of the tree is about to be read.
    pub reads_ahead: bool,
    cache: HashMap<u64, Bytes>,
    cached_bytes: usize,
    /// The page that is being filled. It will be the next block.
    page: Vec<u8>,
}

impl<'a> Pages<'a> {
    pub fn new(blocks: &'a mut dyn BlockSource) -> Self {
        Self {
            blocks,
            reads_ahead: false,
            cache: HashMap::new(),
            cached_bytes: 0,
            page: Vec::new(),
        }
    }

    /// Appends the last page. Until then, nothing else may be appended.
    pub fn flush(&mut self) -> Result<(), TreeError> {
        if !self.page.is_empty() {
            self.blocks.push(&mem::take(&mut self.page))?;
        }
        Ok(())
    }

    /// The element that is stored at a location, without a value that has a block of its own.
    pub fn load_at<E: Element>(&mut self, at: Location) -> Result<E, TreeError> {
        if at.block == 0 {
            return Ok(E::empty());
        }
        let record = &mut self.page(at.block)?;
        codec::take(record, at.offset.into())?;
        let mut element = E::from_bytes(codec::bytes(record)?)?;
        for child in element.pointers() {
            child.at = Location {
                block: codec::number(record)?,
                offset: codec::number(record)?.try_into().unwrap_or(u32::MAX),
            };
        }
        let own_block = Some(codec::number(record)?).filter(|&block| block > 0);
        if let Some(blob) = element.blob() {
            blob.block = own_block;
        }
        Ok(element)
    }

    fn page(&mut self, index: u64) -> Result<Bytes, TreeError> {
        if let Some(page) = self.cache.get(&index) {
            return Ok(page.clone());
        }
        if self.reads_ahead {
            self.blocks.prefetch(super::source::neighbourhood(index).into());
        }
        // A copy, so that a page does not keep alive the larger buffer that it was read in.
        let page = Bytes::copy_from_slice(&self.blocks.block(index)?);
        self.cached_bytes += page.len() + 64;
        if self.cached_bytes > CACHE_BYTES {
            (self.cache, self.cached_bytes) = Default::default();
        }
        self.cache.insert(index, page.clone());
        Ok(page)
    }
}

impl<E: Element> Source<E> for Pages<'_> {
    fn load(&mut self, pointer: &Pointer) -> Result<E, TreeError> {
        let mut element: E = self.load_at(pointer.at)?;
        if let Some(blob) = element.blob()
            && let Some(block) = blob.block
        {
            blob.bytes = self.blocks.block(block)?;
        }
        if element.hash() == pointer.hash {
            Ok(element)
        } else {
            Err(TreeError::Malformed("an element that does not match its pointer"))
        }
    }

    fn save(&mut self, mut element: E) -> Result<Pointer, TreeError> {
        let (hash, mut own_block) = (element.hash(), 0);
        if let Some(blob) = element.blob().filter(|blob| blob.bytes.len() > MAX_INLINE) {
            let bytes = mem::take(&mut blob.bytes);
            own_block = match blob.block {
                Some(block) => block,
                None => self.flush().and_then(|()| self.blocks.push(&bytes))?,
            };
        }
        let bytes = element.to_bytes();
        let mut record = Vec::with_capacity(2 * bytes.len());
        codec::put_bytes(&mut record, &bytes);
        for pointer in element.pointers() {
            codec::put_number(&mut record, pointer.at.block);
            codec::put_number(&mut record, pointer.at.offset.into());
        }
        codec::put_number(&mut record, own_block);

        if self.page.len() + record.len() > PAGE_SIZE {
            self.flush()?;
        }
        let at = Location { block: self.blocks.length(), offset: self.page.len() as u32 };
        self.page.extend(record);
        Ok(Pointer { hash, at })
    }
}
