//! Neighbouring blocks in one buffer.

use bytes::Bytes;

use super::{MAX_BLOCK_SIZE, TREE_BYTES};

/// A row of blocks. The sizes add up to the length of the data, and none is over the limit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Blocks {
    sizes: Vec<u32>,
    data: Bytes,
}

impl Blocks {
    pub fn new(sizes: Vec<u32>, data: Bytes) -> Option<Self> {
        let total: u64 = sizes.iter().copied().map(u64::from).sum();
        let fits = sizes.iter().all(|&size| size as usize <= MAX_BLOCK_SIZE);
        (fits && total == data.len() as u64).then_some(Self { sizes, data })
    }

    /// Copies `blocks` into one buffer. The error is the size of a block that is too large.
    pub fn join(blocks: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Self, usize> {
        let (mut sizes, mut data) = (Vec::new(), Vec::new());
        for block in blocks {
            let block = block.as_ref();
            if block.len() > MAX_BLOCK_SIZE {
                return Err(block.len());
            }
            sizes.push(block.len() as u32);
            data.extend_from_slice(block);
        }
        Ok(Self { sizes, data: data.into() })
    }

    /// Cuts `data` into blocks of `size` bytes, from 1 to the limit. The last may be shorter.
    pub fn chunked(data: Bytes, size: usize) -> Self {
        assert!((1..=MAX_BLOCK_SIZE).contains(&size));
        Self { sizes: data.chunks(size).map(|chunk| chunk.len() as u32).collect(), data }
    }

    /// Takes the first lines off `data`, as many as fit into `room` bytes of disk space, and at
    /// least one. A line that is over the limit is split. The last may lack its end.
    pub fn take_lines(data: &mut Bytes, room: u64) -> Self {
        let (mut sizes, mut total) = (Vec::new(), 0);
        while total < data.len() {
            let rest = &data[total..data.len().min(total + MAX_BLOCK_SIZE)];
            let size = memchr::memchr(b'\n', rest).map_or(rest.len(), |at| at + 1);
            let needed = (total + size) as u64 + (sizes.len() as u64 + 1) * TREE_BYTES;
            if needed > room && !sizes.is_empty() {
                break;
            }
            sizes.push(size as u32);
            total += size;
        }
        Self { sizes, data: data.split_to(total) }
    }

    /// How much of `data` can be cut into lines before more of it is known.
    pub fn ended_lines(data: &[u8]) -> usize {
        let whole = memchr::memrchr(b'\n', data).map_or(0, |at| at + 1);
        whole + (data.len() - whole) / MAX_BLOCK_SIZE * MAX_BLOCK_SIZE
    }

    /// Keeps `length` bytes from `offset` on. Blocks outside of those become empty.
    pub fn cut(mut self, offset: u64, length: u64) -> Self {
        let (mut at, end) = (0, offset + length);
        for size in &mut self.sizes {
            let start = at;
            at += u64::from(*size);
            *size = (at.clamp(offset, end) - start.clamp(offset, end)) as u32;
        }
        Self { sizes: self.sizes, data: self.data.slice(offset as usize..end as usize) }
    }

    /// Splits each block that is over `limit` bytes.
    pub fn limited_to(self, limit: usize) -> Self {
        if self.data.len() <= limit {
            return self;
        }
        let mut sizes = Vec::with_capacity(self.sizes.len() + 1);
        for mut size in self.sizes {
            while size as usize > limit {
                sizes.push(limit as u32);
                size -= limit as u32;
            }
            sizes.push(size);
        }
        Self { sizes, data: self.data }
    }

    /// Each block on its own, without a copy.
    pub fn split(&self) -> impl Iterator<Item = Bytes> {
        self.iter().map(|block| self.data.slice_ref(block))
    }

    pub fn count(&self) -> u64 {
        self.sizes.len() as u64
    }

    pub fn sizes(&self) -> &[u32] {
        &self.sizes
    }

    pub fn data(&self) -> &Bytes {
        &self.data
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut rest = &self.data[..];
        self.sizes.iter().map(move |&size| {
            let block;
            (block, rest) = rest.split_at(size as usize);
            block
        })
    }
}
