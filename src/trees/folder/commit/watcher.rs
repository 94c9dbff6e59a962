//! Has inotify say which paths have changed.
//!
//! A scan adds each directory as it enters it. So no change falls between the two, and an ignored
//! directory costs neither a watch nor an event.

use std::collections::HashMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::ignore::{IGNORE_FILE, Rules, Verdict};
use super::rule_history::LONGEST_WRITE;
use crate::trees::folder::local::LocalDir;
use crate::trees::folder::scope::{self, Scope};

const EVENTS: WatchFlags = WatchFlags::MODIFY
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::CREATE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::EXCL_UNLINK);
/// After this many events in a row, the rest are left for a scan of everything.
const MAX_EVENTS: usize = 1 << 17;

pub(super) struct Watcher {
    inotify: Arc<OwnedFd>,
    watches: HashMap<i32, Watched>,
    /// The directories whose ignore file has been written to and not closed, and when.
    open_rules: HashMap<Vec<u8>, Instant>,
    /// The directories that have moved away, until their watches are dropped.
    moved: Scope,
    failure: Option<String>,
}

struct Watched {
    path: Vec<u8>,
    rules: Rules,
    was_visited: bool,
}

impl Watcher {
    /// The error says why not, and what helps.
    pub fn new() -> Result<Self, String> {
        let inotify =
            inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map_err(explain)?;
        let (watches, open_rules) = Default::default();
        Ok(Self {
            inotify: inotify.into(),
            watches,
            open_rules,
            moved: Scope::NOTHING,
            failure: None,
        })
    }

    /// Is readable while there are events.
    pub fn descriptor(&self) -> Arc<OwnedFd> {
        self.inotify.clone()
    }

    /// Why some directory is not watched.
    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub fn add(&mut self, directory: &LocalDir, path: &[u8], rules: &Rules) -> Option<i32> {
        if self.failure.is_some() {
            return None;
        }
        // By its handle, since the path may lead elsewhere by now.
        let handle = format!("/proc/self/fd/{}", directory.as_fd().as_raw_fd());
        let added = inotify::add_watch(&self.inotify, handle, EVENTS);
        let watch = added.map_err(|error| self.failure = Some(explain(error))).ok()?;
        let watched = Watched { path: path.into(), rules: rules.clone(), was_visited: true };
        self.watches.insert(watch, watched);
        Some(watch)
    }

    pub fn set_rules(&mut self, watch: i32, rules: &Rules) {
        self.watches.entry(watch).and_modify(|watched| watched.rules = rules.clone());
    }

    pub fn are_rules_being_written(&self, directory: &[u8]) -> bool {
        self.open_rules.get(directory).is_some_and(|since| since.elapsed() < LONGEST_WRITE)
    }

    /// Stops watching the directories that have not been added again since the last call.
    pub fn forget_unvisited(&mut self) {
        self.forget(|watched| !std::mem::take(&mut watched.was_visited));
        self.open_rules.retain(|_, since| since.elapsed() < LONGEST_WRITE);
    }

    /// Adds the paths that have changed to `due`, and returns whether there were any. Writes to a
    /// file that `is_busy` are left out.
    pub fn drain(&mut self, due: &mut Scope, is_busy: impl Fn(&[u8]) -> bool) -> bool {
        let has_news = self.read_events(due, is_busy);
        let moved = std::mem::replace(&mut self.moved, Scope::NOTHING);
        if moved != Scope::NOTHING {
            // What has only moved within the tree is added again under its new name.
            self.forget(|watched| moved.covers(&watched.path));
        }
        has_news
    }

    fn read_events(&mut self, due: &mut Scope, is_busy: impl Fn(&[u8]) -> bool) -> bool {
        let (descriptor, mut buffer) = (self.descriptor(), [MaybeUninit::uninit(); 16 << 10]);
        let (mut reader, mut has_news) = (inotify::Reader::new(&descriptor, &mut buffer), false);
        for _ in 0..MAX_EVENTS {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => return has_news,
                Err(_) => break,
            };
            let name = event.file_name().map_or(&[][..], |name| name.to_bytes());
            has_news |= self.note(event.wd(), event.events(), name, due, &is_busy);
        }
        *due = Scope::Everything;
        true
    }

    fn note(
        &mut self,
        watch: i32,
        event: ReadFlags,
        name: &[u8],
        due: &mut Scope,
        is_busy: impl Fn(&[u8]) -> bool,
    ) -> bool {
        if event.intersects(ReadFlags::QUEUE_OVERFLOW | ReadFlags::UNMOUNT) {
            *due = Scope::Everything;
            return true;
        }
        if event.contains(ReadFlags::IGNORED) {
            self.watches.remove(&watch);
        }
        let Some(Watched { path: directory, rules, .. }) = self.watches.get(&watch) else {
            return false;
        };
        if name.is_empty() {
            due.insert_shallow(directory);
            return true;
        }
        if name == IGNORE_FILE {
            if event.intersects(ReadFlags::MODIFY | ReadFlags::CREATE) {
                self.open_rules.insert(directory.clone(), Instant::now());
            } else if !event.contains(ReadFlags::ATTRIB) {
                self.open_rules.remove(directory);
            }
            due.insert(directory);
            return true;
        }
        let (path, is_directory) = (scope::join(directory, name), event.contains(ReadFlags::ISDIR));
        if rules.verdict(&path, is_directory) == Verdict::Ignored
            || (event.contains(ReadFlags::MODIFY) && is_busy(&path))
        {
            return false;
        }
        if is_directory && event.contains(ReadFlags::ATTRIB) {
            due.insert_shallow(&path);
        } else {
            due.insert(&path);
        }
        if is_directory && event.contains(ReadFlags::MOVED_FROM) {
            self.moved.insert(&path);
        }
        true
    }

    fn forget(&mut self, mut is_unwanted: impl FnMut(&mut Watched) -> bool) {
        for (watch, _) in self.watches.extract_if(|_, watched| is_unwanted(watched)) {
            _ = inotify::remove_watch(&self.inotify, watch);
        }
    }
}

fn explain(error: Errno) -> String {
    let limit = match error {
        Errno::NOSPC => "fs.inotify.max_user_watches",
        Errno::MFILE => "fs.inotify.max_user_instances",
        _ => return format!("inotify fails: {}", io::Error::from(error)),
    };
    format!("inotify's limit is reached; raise the sysctl {limit}")
}
