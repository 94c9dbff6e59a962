//! A node's settings, and the file that holds them.

mod file;
mod settings;
mod subscription;
mod values;

pub(crate) use settings::MirrorConfig;
pub(crate) use settings::PublishConfig;
pub use settings::{
    Config, Congestion, ControlConfig, DiscoveryConfig, LogConfig, LogFormat, MetricsConfig,
    NetworkConfig,
};
pub use subscription::Subscription;
