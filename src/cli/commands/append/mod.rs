//! `feedmesh append`.

mod command;
mod intake;
mod lines;
mod pipe;
mod stop;

pub use command::run;
