//! The real binary, as separate processes on loopback.

mod commands;
mod config;
mod disk;
mod folders;
mod harness;
mod hypercore;
mod maps;
mod replication;
mod service;
mod swarm;
mod writers;
