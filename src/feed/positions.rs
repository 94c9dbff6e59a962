//! Positions in the writer's input, which commit with the appends that reach them.

use super::Store;
use crate::storage::{Mode, Name, Position, PositionFile, StorageError};

impl Store {
    /// How far each producer's input is in the feed.
    pub fn positions(&self) -> Result<Vec<Position>, StorageError> {
        let _writing = self.writing.lock();
        let file = PositionFile::open(&self.folder, Mode::Read)?;
        file.map_or(Ok(Vec::new()), |file| file.positions(self.summary().length))
    }

    /// Comes after the blocks up to `new_length` are flushed, and before their signature. Needs
    /// the `writing` lock.
    pub(super) fn write_position(
        &self,
        position: &Position,
        new_length: u64,
    ) -> Result<(), StorageError> {
        let (file, length) = (PositionFile::create(&self.folder)?, self.summary().length);
        let was_secure = std::mem::take(&mut self.state.lock().has_secure_positions);
        if !was_secure {
            file.secure(length)?;
            self.folder.flush(Name::Positions)?;
        }
        file.put(position, length, new_length)?;
        self.state.lock().has_secure_positions = true;
        Ok(())
    }

    /// A later append would otherwise put that position in force. Needs the `writing` lock.
    pub(super) fn drop_uncommitted_position(&self, length: u64) -> Result<(), StorageError> {
        PositionFile::open(&self.folder, Mode::Write)?.map_or(Ok(()), |file| file.secure(length))
    }
}
