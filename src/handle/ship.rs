//! Ships a file: appends its lines as they are written, each once.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::Feed;
use super::lines::commit;
use super::retry::LastFailure;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::Append;
use crate::keys::blake2b;
use crate::merkle::Blocks;
use crate::report::Shipped;
use crate::storage::{Position, Producer};
use crate::tail::{Alarm, Place, Reading, ShipNotice, Tail, furthest};

/// A file that is written line by line is committed this often, since each commit costs flushes
/// and a signature. A few commits may come sooner after a quiet spell.
const COMMIT_INTERVAL: Duration = Duration::from_millis(200);
const BURST: Duration = Duration::from_secs(1);
const HELD_WAIT: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

/// A file that is shipped, one round after another.
pub(crate) struct Shipper {
    feed: Feed,
    path: PathBuf,
    producer: Producer,
    alarm: Alarm,
    /// `None` until the position has been read, and after another shipper has moved it.
    cursor: Option<FileCursor>,
    last_round: Option<Round>,
    next_commit: Instant,
    notices: Vec<ShipNotice>,
    total: Shipped,
}

/// What a round has left to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Round {
    More,
    /// There is more, but not yet.
    Held,
    CaughtUp,
    /// There is no file at the path.
    Missing,
}

struct FileCursor {
    tail: Arc<Mutex<Tail>>,
    /// The position as the feed has it.
    committed: Option<Vec<u8>>,
    /// What was read, and is not in the feed yet.
    batch: Option<Batch>,
}

#[derive(Clone)]
struct Batch {
    blocks: Blocks,
    position: Vec<u8>,
}

impl Feed {
    /// Appends a block for each line of `file`, now and whenever it grows. Returns only with an
    /// error that trying again cannot cure.
    ///
    /// It follows the file through renames, truncations and deletions, and waits for one that does
    /// not exist. How far the file is read commits with the blocks, so the next call goes on
    /// there, also after a crash. A last line without an end is left until it has one.
    pub async fn ship(&self, file: impl AsRef<Path>, mut notice: impl FnMut(ShipNotice)) -> Error {
        let mut shipper = match Shipper::new(self.clone(), file.as_ref()) {
            Ok(shipper) => shipper,
            Err(error) => return error,
        };
        let (mut last_failure, mut is_first) = (LastFailure::default(), true);
        loop {
            let round = shipper.round().await;
            shipper.take_notices().into_iter().for_each(&mut notice);
            match round {
                Ok(Round::Missing) if is_first => notice(ShipNotice::Missing),
                Ok(_) => last_failure.clear(),
                Err(error) if self.is_final(&error) => return error,
                Err(error) if is_first && error.kind() == ErrorKind::Refused => return error,
                Err(error) if last_failure.is_new(&error) => notice(ShipNotice::Failed(error)),
                Err(_) => {}
            }
            is_first = false;
            shipper.wait_for_more().await;
        }
    }

    /// Like [`Feed::ship`], but returns once the lines that `file` has now are durable.
    pub async fn ship_once(
        &self,
        file: impl AsRef<Path>,
        mut notice: impl FnMut(ShipNotice),
    ) -> Result<Shipped> {
        let mut shipper = Shipper::new(self.clone(), file.as_ref())?;
        // A file may grow faster than it is shipped.
        let mut goal = None;
        loop {
            let round = shipper.round().await;
            shipper.take_notices().into_iter().for_each(&mut notice);
            let (bytes, unread) = (shipper.total.bytes, shipper.unread());
            goal = goal.or(unread.map(|unread| bytes + unread));
            match round? {
                Round::More if goal.is_none_or(|goal| bytes <= goal) => continue,
                Round::Held => {
                    sleep(HELD_WAIT).await;
                    continue;
                }
                Round::Missing if !shipper.has_files() => {
                    let missing = std::io::Error::from(rustix::io::Errno::NOENT);
                    return Err(self.failed("ship to")(Error::io("open", &shipper.path)(missing)));
                }
                Round::CaughtUp | Round::Missing if unread > Some(0) => notice(ShipNotice::Unended),
                Round::More | Round::CaughtUp | Round::Missing => {}
            }
            return Ok(Shipped { length: self.replica.store().summary().length, ..shipper.total });
        }
    }
}

impl Shipper {
    pub fn new(feed: Feed, file: &Path) -> Result<Self> {
        let path = std::path::absolute(file).map_err(Error::io("use", file))?;
        if path.starts_with(feed.replica.settings().folder()) {
            return Err(Error::new(ErrorKind::InvalidInput, "a feed cannot ship its own files"));
        }
        let hash = blake2b(&[], &[path.as_os_str().as_bytes()]);
        Ok(Self {
            producer: Producer::File(std::array::from_fn(|at| hash[at])),
            alarm: Alarm::new(path.clone()),
            feed,
            path,
            cursor: None,
            last_round: None,
            next_commit: Instant::now(),
            notices: Vec::new(),
            total: Shipped::default(),
        })
    }

    pub fn feed(&self) -> &Feed {
        &self.feed
    }

    pub fn take_notices(&mut self) -> Vec<ShipNotice> {
        let losses = self.notices.iter().filter(|notice| notice.is_possible_loss());
        self.total.possible_losses += losses.count() as u64;
        std::mem::take(&mut self.notices)
    }

    /// Commits one batch, if there is one.
    pub async fn round(&mut self) -> Result<Round> {
        let round = self.read_and_commit().await;
        self.last_round = round.as_ref().ok().copied();
        round.map_err(self.feed.failed("ship to"))
    }

    /// Returns when the next round is due, or the feed has closed.
    pub async fn wait_for_more(&self) {
        let wait = async {
            match self.last_round {
                None => sleep(RETRY).await,
                Some(Round::More) => {}
                Some(Round::Held) => sleep(HELD_WAIT).await,
                Some(Round::CaughtUp | Round::Missing) => {
                    self.alarm.wait().await;
                    sleep_until(self.next_commit).await;
                }
            }
        };
        self.feed.replica.closing().run_until_cancelled(wait).await;
    }

    async fn read_and_commit(&mut self) -> Result<Round> {
        if self.feed.replica.closing().is_cancelled() {
            return Err(Error::closed());
        }
        self.feed.check_plain(&Blocks::default())?;
        let mut cursor = match self.cursor.take() {
            Some(cursor) => cursor,
            None => self.resume().await?,
        };
        let round = self.read(&mut cursor).await;
        let cursor = self.cursor.insert(cursor);
        let round = round?;
        let Some(batch) = cursor.batch.clone() else { return Ok(round) };
        // After the commit nothing would show the loss again, so it is told first.
        if self.notices.iter().any(ShipNotice::is_possible_loss) {
            return Ok(Round::More);
        }

        self.feed.check_plain(&batch.blocks)?;
        let (producer, expected) = (self.producer, cursor.committed.clone());
        let Batch { blocks, position } = batch.clone();
        let blocks = blocks.limited_to(self.feed.largest_block());
        let count = blocks.count();
        let write = move |append: Append, reached| {
            if reached != expected {
                return Ok(append.commit().map(|_| false)?);
            }
            commit(append, &blocks, Position { producer, value: position }).map(|_| true)
        };
        let turn = self.feed.turn_for_lines().await?;
        if !self.feed.append_at_position(&turn, producer, write).await? {
            self.cursor = None;
            return Ok(Round::More);
        }
        (cursor.committed, cursor.batch) = (Some(batch.position), None);
        self.total.blocks += count;
        self.total.bytes += batch.blocks.data().len() as u64;
        let now = Instant::now();
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        self.next_commit = self.next_commit.clamp(earliest, now) + COMMIT_INTERVAL;
        Ok(round)
    }

    async fn resume(&self) -> Result<FileCursor> {
        let positions = self.feed.run(|replica| replica.store().positions()).await?;
        let own = positions.iter().find(|position| position.producer == self.producer);
        let committed = own.map(|position| position.value.clone());
        let places = committed.as_deref().map(Place::decode_all).unwrap_or(Some(Vec::new()));
        let places = places.ok_or_else(|| {
            Error::new(ErrorKind::Damaged, "the file's position was written by a newer feedmesh")
        })?;
        let is_other_file = |position: &&Position| {
            matches!(position.producer, Producer::File(_)) && Some(*position) != own
        };
        let others = positions.iter().filter(is_other_file);
        let others: Vec<_> =
            others.filter_map(|position| Place::decode_all(&position.value)).collect();
        let path = self.path.clone();
        let resume = move || Tail::resume(path.clone(), &furthest(&path, places, &others));
        let tail = self.feed.swarm().local.tasks.thread(resume).await??;
        Ok(FileCursor { tail: Mutex::new(tail).into(), committed, batch: None })
    }

    /// Fills `cursor.batch`, unless there is nothing to commit. The file may be on a disk that
    /// hangs, so it is read on a thread of its own.
    async fn read(&mut self, cursor: &mut FileCursor) -> Result<Round> {
        let (tail, alarm, room) =
            (cursor.tail.clone(), self.alarm.clone(), self.feed.room_for_lines());
        let (committed, has_batch) = (cursor.committed.clone(), cursor.batch.is_some());
        let read = move || {
            let mut tail = tail.lock();
            alarm.arm();
            if has_batch {
                // While the feed takes nothing, files that are rotated meanwhile are kept open.
                _ = tail.discover();
                return Ok((Round::More, None));
            }
            read_batch(&mut tail, room, committed.as_deref())
        };
        let read = self.feed.swarm().local.tasks.thread(read).await?;
        self.notices.extend(cursor.tail.lock().take_notices());
        let (round, batch) = read?;
        cursor.batch = cursor.batch.take().or(batch);
        Ok(round)
    }

    /// The bytes that are yet to be committed, if all files are known.
    fn unread(&self) -> Option<u64> {
        let cursor = self.cursor.as_ref()?;
        let waiting = cursor.batch.as_ref().map_or(0, |batch| batch.blocks.data().len() as u64);
        Some(cursor.tail.lock().unread()? + waiting)
    }

    fn has_files(&self) -> bool {
        self.cursor.as_ref().is_some_and(|cursor| cursor.tail.lock().has_files())
    }
}

fn read_batch(
    tail: &mut Tail,
    room: u64,
    committed: Option<&[u8]>,
) -> Result<(Round, Option<Batch>)> {
    if committed.is_none() {
        // A first round only records the file, so that it is found again even after an early kill.
        tail.discover()?;
        let position = Place::encode_all(&tail.places());
        let round = if tail.is_missing() { Round::Missing } else { Round::More };
        return Ok((round, Some(Batch { blocks: Blocks::default(), position })));
    }
    let (round, blocks) = match tail.read(room)? {
        Reading::Lines(blocks) if tail.may_have_more() => (Round::More, blocks),
        Reading::Lines(blocks) => (Round::CaughtUp, blocks),
        Reading::Held => (Round::Held, Blocks::default()),
        Reading::CaughtUp if tail.is_missing() => (Round::Missing, Blocks::default()),
        Reading::CaughtUp => (Round::CaughtUp, Blocks::default()),
    };
    let committed = committed.and_then(Place::decode_all).unwrap_or_default();
    let position = Place::encode_all(&tail.places());
    let has_news = blocks.count() > 0 || tail.has_moved_from(&committed);
    Ok((round, has_news.then_some(Batch { blocks, position })))
}
