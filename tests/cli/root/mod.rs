//! Tests that need root, for other users and for mounts: `cargo test --test cli -- --ignored root::`.

mod mounts;
mod users;
