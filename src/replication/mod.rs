//! Who has what, and what to ask of whom next. No I/O: events and time in, actions out.

mod announce;
mod event;
mod gone;
mod inspect;
mod pace;
mod plan;
mod queue;
mod reputation;
mod scheduler;
mod state;

#[cfg(test)]
mod tests;

pub(crate) use announce::{Announcement, MAX_ANNOUNCED_RUNS};
pub(crate) use event::{
    Action, Awaited, Keeping, Lacking, MAX_REQUESTS, Outcome, PeerId, Policy, RemoteCopy, Report,
    RequestId, Want, WantId,
};
pub(crate) use gone::{MAX_GONE_RUNS, bounded};
pub(crate) use pace::Pace;
pub(crate) use reputation::{BAN, Reputation};
pub(crate) use scheduler::{OVERDUE, Scheduler};
