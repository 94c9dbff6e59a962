//! Puts off the signals that would end the process while it holds lines.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, process, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::cli::commands::interruptions::is_ignored;
use crate::cli::stderr;

/// Under the 90 seconds after which systemd kills a service without a word.
const GIVE_UP: Duration = Duration::from_secs(30);
/// `timeout` and systemd may send the same signal twice, or two signals at once.
const SAME_REQUEST: Duration = Duration::from_secs(1);

/// The first signal, and when it came.
#[derive(Clone, Default)]
pub struct Stop(Arc<OnceLock<(i32, Instant)>>);

impl Stop {
    /// After a second signal, or too long after the first, the process fails.
    pub fn listen() -> io::Result<Self> {
        let wanted = [SIGTERM, SIGINT, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal));
        let (mut signals, stop) = (Signals::new(wanted)?, Self::default());
        let first = stop.0.clone();
        thread::Builder::new().spawn(move || {
            for signal in signals.forever() {
                if first.set((signal, Instant::now())).is_ok() {
                    _ = thread::Builder::new().spawn(|| {
                        thread::sleep(GIVE_UP);
                        give_up();
                    });
                } else if first.get().is_some_and(|(_, at)| at.elapsed() > SAME_REQUEST) {
                    give_up();
                }
            }
        })?;
        Ok(stop)
    }

    pub fn signal(&self) -> Option<i32> {
        self.0.get().map(|(signal, _)| *signal)
    }
}

fn give_up() {
    stderr::start_queue();
    stderr::say("error: stopped before the last lines were stored\n");
    process::exit(1);
}
