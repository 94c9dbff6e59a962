//! The real binary, as separate processes on loopback.

mod commands;
mod config;
mod disk;
mod harness;
mod hypercore;
mod replication;
mod writers;
