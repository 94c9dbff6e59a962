//! Writes `tracing` events to stderr.

use std::io::{self, IsTerminal};

use feedmesh::LogFormat;
use tracing::Level;
use tracing_subscriber::EnvFilter;

/// `RUST_LOG` overrules `level`. Without it, other crates log only warnings and errors.
pub fn start(format: LogFormat, level: Level) {
    let from_env =
        std::env::var(EnvFilter::DEFAULT_ENV).ok().filter(|directives| !directives.is_empty());
    let filter = EnvFilter::new(
        from_env.unwrap_or_else(|| format!("{},feedmesh={level}", level.min(Level::WARN))),
    );
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Json => {
            logger.json().flatten_event(true).with_current_span(false).with_span_list(false).init()
        }
        _ => logger
            .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .init(),
    }
}
