//! The library's error type.

use std::path::Path;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::text::{Escaped, KEY_LIKE_DIGITS, ParseError, shorten_keys};

/// The result of a call to this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure: its [`ErrorKind`] for programs, and a message for people that says what failed and
/// why. The message is one line and safe to print, and holds no key of a feed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[serde(skip)]
    is_out_of_space: bool,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument is not valid: a key, a name, a range, a size.
    InvalidInput,
    /// The content of an input is not what it should be, such as a line that is not JSON.
    InvalidData,
    /// A map has no such key, or a folder no such path.
    NotFound,
    /// The feed is a log, a map or a folder, and the call is for another of those.
    WrongKind,
    /// The config file cannot be read, or holds an unknown key or a bad value.
    Config,
    /// The home has no such feed.
    NoSuchFeed,
    /// The name, the feed or the folder is there already.
    AlreadyExists,
    /// This copy may not be appended to: it lacks the secret key, or is behind its own peers.
    NotWritable,
    /// The range or the version lies past the end of the feed.
    OutOfRange,
    /// A size is over a documented limit.
    TooLarge,
    /// No peer could be reached, or none has what is needed.
    Unavailable,
    /// Data from a disk, a file or a peer does not match its signed hashes.
    Verification,
    /// The writer has signed two histories.
    Forked,
    /// A feed's files are missing, truncated, or of an unknown format.
    Damaged,
    /// The operation would destroy something or overrule the config, and was not done.
    Refused,
    /// Another process has the home open.
    HomeInUse,
    /// The node has shut down, or the feed was removed.
    Closed,
    /// The feed is encrypted, and its read key is missing or wrong.
    ReadKey = 18,
    /// The operating system reported an error.
    // serde wants it last, and its number is released.
    #[serde(other)]
    Io = 17,
}

impl Error {
    /// An error of `kind`. In `message`, control characters are escaped, and what looks like a
    /// key is cut to its first eight digits.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let message = shorten_keys(&message.to_string(), KEY_LIKE_DIGITS);
        Self { kind, message: Escaped(message).to_string(), is_out_of_space: false }
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Puts what was being done before the cause.
    pub(crate) fn context(self, what: impl fmt::Display) -> Self {
        let message = Self::new(self.kind, format_args!("{what}: {self}")).message;
        Self { message, ..self }
    }

    /// An error of the operating system, in other words than its own.
    pub(crate) fn caused_by(cause: &io::Error, message: impl fmt::Display) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let is_out_of_space = matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge);
        Self { is_out_of_space, ..Self::new(ErrorKind::Io, message) }
    }

    /// Whether a write failed only because the disk, or a quota, had no room for it.
    pub(crate) fn is_out_of_space(&self) -> bool {
        self.is_out_of_space
    }

    pub(crate) fn closed() -> Self {
        Self::new(ErrorKind::Closed, "the node has shut down, or the feed was removed")
    }

    /// For `map_err`: "cannot `action` `path`: cause".
    pub(crate) fn io<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Self + 'a {
        move |cause| Self::from(cause).context(format_args!("cannot {action} {}", path.display()))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self::caused_by(&error, &error))
    }
}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        Self::new(ErrorKind::InvalidInput, error)
    }
}
