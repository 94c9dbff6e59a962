//! Mounts that only a test's own processes see.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::*;
use crate::running::*;

/// Runs a shell `script` beside the home with private mounts, and with the binary as `$0`.
pub fn with_private_mounts(host: &Host, script: &str) -> Running {
    let mut command = Command::new("unshare");
    command.args(["--mount", "bash", "-ec", script, env!("CARGO_BIN_EXE_feedmesh")]);
    command
        .current_dir(host.path(""))
        .env("FEEDMESH_HOME", host.home())
        .env_remove("FEEDMESH_CONFIG");
    Running::piped(command)
}

/// Private mounts that last until this is dropped.
pub struct Mounts(Running);

impl Mounts {
    /// From now on, the commands of `host` see what `script` has mounted.
    pub fn enter(host: &mut Host, script: &str) -> Self {
        let mut shell = with_private_mounts(host, &format!("{script}\necho ready\nread"));
        let mut answer = String::new();
        let mut output = BufReader::new(shell.stdout());
        output.read_line(&mut answer).unwrap();
        assert_eq!(answer, "ready\n", "{}", shell.stderr());
        let pid = shell.process.0.id();
        host.prelude = format!(r#"exec nsenter --mount --target {pid} "$0" "$@""#).leak();
        Self(shell)
    }

    pub fn unmount(&self, path: &Path) {
        let mut command = Command::new("nsenter");
        command.args([
            "--mount",
            "--target",
            &self.0.process.0.id().to_string(),
            "umount",
            "--lazy",
        ]);
        assert!(command.arg(path).status().unwrap().success());
    }

    /// Where the test itself finds what those commands see at `path`.
    pub fn outside(&self, path: &Path) -> PathBuf {
        let root = PathBuf::from(format!("/proc/{}/root", self.0.process.0.id()));
        root.join(path.strip_prefix("/").unwrap())
    }
}
