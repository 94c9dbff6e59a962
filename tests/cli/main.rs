//! The real binary, as separate processes on loopback.

mod administration;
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
mod input;
mod jobs;
mod logs;
mod maps;
mod parcels;
mod relays;
mod replication;
mod reports;
mod restarts;
mod root;
mod running;
mod secrecy;
mod service;
mod swarm;
mod writers;
