//! The traffic of one feed on one connection.

use std::time::Duration;

use tokio::time::Instant;

/// About how far back a rate looks.
const RATE_MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Flow {
    pub received: Rate,
    pub sent: Rate,
    pub last_error: Option<String>,
}

/// Bytes that fade exponentially, so that an idle feed needs no timer to read 0.
#[derive(Default)]
pub(crate) struct Rate(Option<(f64, Instant)>);

impl Rate {
    pub fn add(&mut self, bytes: u64) {
        self.0 = Some((self.faded() + bytes as f64, Instant::now()));
    }

    pub fn per_second(&self) -> u64 {
        (self.faded() / RATE_MEMORY.as_secs_f64()) as u64
    }

    fn faded(&self) -> f64 {
        self.0
            .map_or(0.0, |(bytes, at)| bytes * (-at.elapsed().div_duration_f64(RATE_MEMORY)).exp())
    }
}
