//! Stands in for the watcher where there is no inotify. Directories are then polled.

use std::convert::Infallible;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::ignore::Rules;
use crate::trees::folder::local::LocalDir;
use crate::trees::folder::scope::Scope;

pub(super) struct Watcher(Infallible);

impl Watcher {
    pub fn new() -> Result<Self, String> {
        Err("this system has no inotify".into())
    }

    pub fn descriptor(&self) -> Arc<OwnedFd> {
        match self.0 {}
    }

    pub fn failure(&self) -> Option<&str> {
        match self.0 {}
    }

    pub fn add(&mut self, _directory: &LocalDir, _path: &[u8], _rules: &Rules) -> Option<i32> {
        match self.0 {}
    }

    pub fn set_rules(&mut self, _watch: i32, _rules: &Rules) {}

    pub fn are_rules_being_written(&self, _directory: &[u8]) -> bool {
        match self.0 {}
    }

    pub fn forget_unvisited(&mut self) {}

    pub fn drain(&mut self, _due: &mut Scope, _is_busy: impl Fn(&[u8]) -> bool) -> bool {
        match self.0 {}
    }
}
