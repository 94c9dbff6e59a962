//! `cat` and `cursor`.

use std::time::SystemTime;

use clap::{Args, Subcommand};
use feedmesh::{FeedRef, Interval, Result, Selection, Span};

use crate::cli::context::Context;
use crate::cli::source::Source;
use crate::cli::times::time;
use crate::control::{Format, Request, Select};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Write a feed's verified bytes, and fetch those that are missing
    Cat(Cat),
    /// Move or remove a cursor of `cat --cursor`
    #[command(group = clap::ArgGroup::new("change").required(true))]
    Cursor {
        feed: FeedRef,
        name: String,
        /// The block that it reads next
        #[arg(long, value_name = "BLOCK", group = "change")]
        to: Option<u64>,
        /// Forget the cursor
        #[arg(long, group = "change")]
        remove: bool,
    },
}

#[derive(Debug, Args)]
#[command(after_help = "TIME is 2026-03-01T10:00:00Z, a local \"2026-03-01 10:00\" or 10:00, \
                        or a duration ago such as 15m.")]
pub struct Cat {
    #[command(flatten)]
    source: Source,
    /// Only these blocks
    #[arg(long, value_name = "RANGE")]
    blocks: Option<Interval>,
    /// Only these bytes
    #[arg(
        long,
        value_name = "RANGE",
        conflicts_with_all = ["blocks", "last", "since", "until", "cursor", "format"]
    )]
    bytes: Option<Interval>,
    /// Only the last N blocks. With --follow, 0 gives only new ones
    #[arg(long, short = 'n', value_name = "N")]
    last: Option<u64>,
    /// Only blocks that were appended at this time or later
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<SystemTime>,
    /// Only blocks that were appended at this time or earlier
    #[arg(long, value_name = "TIME", value_parser = time, conflicts_with = "follow")]
    until: Option<SystemTime>,
    /// Begin where this cursor stopped, and move it behind what is written. A new one begins where
    /// the other flags say
    #[arg(long, value_name = "NAME", conflicts_with = "blocks")]
    cursor: Option<String>,
    /// How to write the blocks [default: raw]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Store nothing that is fetched
    #[arg(long)]
    no_keep: bool,
    /// Go on as the feed grows
    #[arg(long, short)]
    follow: bool,
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Cat(cat) => {
                if cat.follow {
                    context.keep_going();
                }
                context.call(cat.into_request())
            }
            Self::Cursor { feed, name, to, remove: _ } => {
                context.call(Request::Cursor { feed, name, block: to })
            }
        }
    }
}

impl Cat {
    fn into_request(self) -> Request {
        let Self { source, blocks, bytes, last, since, until, cursor, format, no_keep, follow } =
            self;
        let span = bytes.map_or(Span::Blocks(blocks.unwrap_or_default()), Span::Bytes);
        let (target, format) = (source.into(), format.unwrap_or_default());
        let reads_a_log = last.is_some() || since.is_some() || until.is_some() || cursor.is_some();
        if !reads_a_log && !no_keep && format == Format::Raw {
            return Request::Read { target, span, follow };
        }
        let mut selection = Selection::from(span);
        (selection.last, selection.since, selection.until) = (last, since, until);
        (selection.follow, selection.no_keep, selection.skip_gone) = (follow, no_keep, reads_a_log);
        Request::Select(Select { target, selection, format, cursor, is_resumed: false })
    }
}
