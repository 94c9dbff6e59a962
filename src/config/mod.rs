//! A node's settings, and the file that holds them.

mod file;
mod settings;
mod subscription;
mod values;

pub use settings::{
    Config, Congestion, ControlConfig, DiscoveryConfig, LogConfig, LogFormat, MetricsConfig,
    NetworkConfig,
};
pub(crate) use settings::{MirrorConfig, PublishConfig};
pub use subscription::Subscription;
