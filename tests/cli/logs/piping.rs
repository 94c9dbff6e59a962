//! `append --lines` from a pipe.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;

use rustix::process::Signal;

use super::numbered;
use crate::harness::*;
use crate::running::*;

#[test]
fn two_pipes_with_the_same_lines_each_store_all_of_theirs_through_kills() {
    let (host, _) = Host::with_feed(b"");
    let mut daemon = host.daemon();
    let mut appends = [(); 2].map(|()| Running::piped(host.command("append log --lines")));
    let mut inputs = appends.each_mut().map(Running::stdin);
    for round in 1..=6 {
        inputs.iter_mut().for_each(|input| input.write_all(b"same\n").unwrap());
        host.wait_for("log", "length", round * 4 - 2);
        daemon.process.signal(Signal::STOP);
        inputs.iter_mut().for_each(|input| input.write_all(b"same\n").unwrap());
        daemon.kill();
        daemon = host.daemon();
        host.wait_for("log", "length", round * 4);
    }
    drop(inputs);
    appends.iter_mut().for_each(|append| append.ends_with(0, ""));
    assert_eq!(host.ok("cat log"), b"same\n".repeat(24));
}

#[test]
fn a_signal_ends_it_only_once_the_pipe_is_drained() {
    for signal in [Signal::TERM, Signal::HUP] {
        let (mut host, _) = Host::with_feed(b"");
        // Under `nohup`, the command would inherit an ignored SIGHUP, and leave it so.
        host.prelude = r#"exec env --default-signal=HUP "$0" "$@""#;
        let daemon = host.daemon();
        let (mut append, mut input) = host.spawn("append log --lines");
        input.write_all(b"first\n").unwrap();
        host.wait_for("log", "length", 1);

        daemon.process.signal(Signal::STOP);
        let rest = numbered(0..5000) + "no end";
        input.write_all(rest.as_bytes()).unwrap();
        append.signal(signal);
        daemon.process.signal(Signal::CONT);
        // The input has not ended, so the exit code must not say that all of it is stored.
        assert_eq!(exit_code(&mut append), None);
        assert_eq!(append.0.wait().unwrap().signal(), Some(signal.as_raw()));
        assert_eq!(host.text("cat log"), format!("first\n{rest}"));
    }
}

#[test]
fn a_line_over_the_block_limit_is_split_with_a_warning() {
    let input = [b"a\n".to_vec(), vec![b'x'; 17 << 20], b"\nb\n".to_vec()].concat();
    for line in ["append log --lines --json", "append log input --lines --json"] {
        let (host, _) = Host::with_feed(b"");
        std::fs::write(host.path("input"), &input).unwrap();
        let output = host.fails_on(line, &input, 0, "is split into several blocks");
        assert!(String::from_utf8_lossy(&output.stdout).contains(r#""blocks":4"#));
        assert!(host.ok("cat log") == input);
        assert_eq!(host.text("cat log -n 1"), "b");
    }
}
