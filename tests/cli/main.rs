//! The real binary, as separate processes on loopback.

mod commands;
mod config;
mod descriptors;
mod disk;
mod folders;
mod frozen;
mod hangs;
mod harness;
mod homes;
mod hypercore;
mod maps;
mod replication;
mod restarts;
mod root;
mod running;
mod service;
mod swarm;
mod writers;
