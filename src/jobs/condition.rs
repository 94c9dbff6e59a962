//! How a job is doing, and why.

use std::fmt;
use std::ops::Range;

use crate::error::{Error, ErrorKind};
use crate::names::PeerAddr;
use crate::report::JobState;
use crate::swarm::SourceState;

/// Of many peers that fail, a message names this many.
const MAX_NAMED_PEERS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Working,
    Waiting(Obstacle),
    Failing(Error),
    /// Failing for a reason that trying again cannot cure.
    Stopped(Error),
}

/// What a job waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    NoDaemon,
    NoPeerKnown,
    /// With how each of the known peers has answered.
    NoPeerShares(Vec<(PeerAddr, SourceState)>),
    Unavailable {
        blocks: u64,
        first: Range<u64>,
    },
    /// With the last request that failed.
    Stalled(Option<String>),
    Other(String),
}

impl Condition {
    /// A peer that is away is no failure of this node.
    pub fn after(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Unavailable => Self::Waiting(Obstacle::Other(error.to_string())),
            _ => Self::Failing(error),
        }
    }

    pub fn state(&self) -> JobState {
        match self {
            Self::Working => JobState::Working,
            Self::Waiting(_) => JobState::Waiting,
            Self::Failing(_) | Self::Stopped(_) => JobState::Failing,
        }
    }

    pub fn cause(&self) -> Option<String> {
        match self {
            Self::Waiting(Obstacle::NoPeerShares(peers)) => {
                let mut answers: Vec<_> = peers.iter().take(MAX_NAMED_PEERS).map(answer).collect();
                if peers.len() > MAX_NAMED_PEERS {
                    answers.push(format!("{} more do not share it", peers.len() - MAX_NAMED_PEERS));
                }
                Some(format!("no peer shares it: {}", answers.join(". ")))
            }
            _ => self.brief_cause(),
        }
    }

    /// Like [`Self::cause`], without what is wrong with each peer.
    pub fn brief_cause(&self) -> Option<String> {
        match self {
            Self::Working => None,
            Self::Waiting(obstacle) => Some(obstacle.to_string()),
            Self::Failing(error) => Some(error.to_string()),
            Self::Stopped(error) => {
                Some(format!("{error}; it starts again when the config is reloaded"))
            }
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoDaemon => f.write_str("no daemon is running"),
            Self::NoPeerKnown => {
                f.write_str("no peer is known for it; name one, or have one connect to this node")
            }
            Self::NoPeerShares(_) => f.write_str("no peer shares it, so it cannot move"),
            Self::Unavailable { blocks, first } => {
                write!(f, "no connected peer has {blocks} of the missing blocks, such as {first:?}")
            }
            Self::Stalled(error) => {
                f.write_str("peers claim the missing blocks, but none has arrived lately")?;
                error.as_ref().map_or(Ok(()), |error| write!(f, "; {error}"))
            }
            Self::Other(text) => f.write_str(text),
        }
    }
}

fn answer((peer, state): &(PeerAddr, SourceState)) -> String {
    let address = &peer.address;
    match state {
        SourceState::Resolving(_) => format!("the name of {address} is not resolved yet"),
        SourceState::Connecting => format!("{address} has not answered yet"),
        SourceState::Connected | SourceState::Heard => {
            format!("{address} has sent no head that verifies")
        }
        SourceState::Refused => {
            format!("{address} lacks it, or an allowlist on either side excludes the other")
        }
        SourceState::Unreachable(error) => format!("{address} is unreachable: {error}"),
    }
}
