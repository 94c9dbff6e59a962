//! `feedmesh status`.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use feedmesh::{Job, JobState, Nat, Quoted, RelayStatus, Status};

use super::causes::{Remark, by_cause};
use super::layout::{feed_label, fields, joined, lines, paragraphs, size};
use super::peers::{shared_feeds, unreachable};

const PROBLEM: &str = "problem   ";
const WAITING: &str = "waiting   ";

pub fn status(status: &Status) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let daemon = status
        .listen
        .map_or("not running".into(), |address| format!("listening on {address} for {uptime}"));
    let feeds = format!("{}, of which {} subscribed", status.feeds, status.subscriptions);
    let is_behind_something = !matches!(status.nat, Nat::None | Nat::Unknown);
    let summary = fields([
        ("daemon", Some(daemon)),
        ("version", Some(status.version.clone())),
        ("id", Some(status.id.to_string())),
        ("home", Some(status.home.display().to_string())),
        ("feeds", Some(feeds)),
        ("jobs", job_counts(&status.jobs)),
        ("peers", Some(format!("{} connected", status.peers))),
        ("network", is_behind_something.then(|| status.nat.to_string())),
        ("relaying", status.relay.map(relaying)),
    ]);
    let remarks = problems(status).chain(status.jobs.iter().filter_map(job_remark));
    paragraphs([
        lines([summary, by_cause(remarks), unreachable(&status.connections)]),
        shared_feeds(&status.connections),
    ])
}

fn relaying(relay: RelayStatus) -> String {
    format!("{} clients, {} forwarded", relay.clients, size(relay.bytes_forwarded))
}

fn job_counts(jobs: &[Job]) -> Option<String> {
    let count = |state: JobState| {
        let count = jobs.iter().filter(|job| job.state == state).count();
        (count > 0).then(|| format!("{count} {state}"))
    };
    let states = [JobState::Working, JobState::Waiting, JobState::Failing];
    joined(&states.into_iter().filter_map(count).collect::<Vec<_>>())
}

/// Those that no failing job tells of.
fn problems(status: &Status) -> impl Iterator<Item = Remark> {
    let failing = status.jobs.iter().filter(|job| job.state == JobState::Failing);
    let told: HashSet<_> = failing.filter_map(|job| job.feed.as_ref()).collect();
    status.problems.iter().filter_map(move |problem| {
        let name = feed_label(problem.name.as_deref(), problem.key);
        let text = problem.problem.clone();
        (!told.contains(&name)).then_some(Remark {
            label: PROBLEM,
            noun: "feed".into(),
            name,
            text,
        })
    })
}

fn job_remark(job: &Job) -> Option<Remark> {
    let cause = job.error.as_ref()?;
    let label = if job.state == JobState::Failing { PROBLEM } else { WAITING };
    let path = job.dir.as_ref().or(job.file.as_ref());
    let place = path.map(|path| format!(" {}", Quoted(path.as_os_str().as_bytes())));
    let lasted = roughly(job.since.elapsed().unwrap_or_default());
    let text =
        format!("{}{} {} for {lasted}: {cause}", job.kind, place.unwrap_or_default(), job.state);
    Some(match job.feed.clone() {
        Some(name) => Remark { label, noun: "feed".into(), name, text },
        None => Remark { label, noun: "node".into(), name: String::new(), text },
    })
}

/// In its largest unit.
fn roughly(duration: Duration) -> String {
    let exact = humantime::format_duration(Duration::from_secs(duration.as_secs())).to_string();
    exact.split(' ').take(1).collect()
}
