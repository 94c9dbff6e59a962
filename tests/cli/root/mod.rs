//! Tests that need root, for other users and for mounts: `cargo test --test cli -- --ignored root::`.

mod folders;
mod full_disk;
mod mounts;
mod namespace;
mod resolver;
mod users;
