//! A tree of many small files: recorded, and copied to a new place.

use std::fs;

use crate::Setup;
use crate::bulk::Source;
use crate::common::{Home, Result, scratch};
use crate::process::{timed, warm};
use crate::report::{Field, Report, Unit};
use crate::rivals::check_copy;

const COUNT: usize = 20_000;
const FILES_PER_DIRECTORY: usize = 100;

pub fn run(Setup { rivals, .. }: &Setup, report: &mut Report) -> Result {
    let (folder, mut rng) = (scratch()?, fastrand::Rng::with_seed(1));
    let tree = &folder.path().join("tree");
    for index in 0..COUNT {
        let directory = tree.join(format!("directory-{}", index / FILES_PER_DIRECTORY));
        let mut content = vec![0; rng.usize(100..8000)];
        rng.fill(&mut content);
        fs::create_dir_all(&directory)?;
        fs::write(directory.join(format!("file-{index}")), content)?;
    }
    let commit = || {
        let source = Source::new("folder")?;
        warm(tree)?;
        let (seconds, _) = timed(source.home.command(&["folder", "commit", "feed"]).arg(tree))?;
        Result::Ok((seconds, source))
    };
    let field = Field::default().with("feedmesh", || Ok(commit()?.0)).with_some(
        "sendme",
        rivals,
        |rivals| Ok(rivals.sendme_source(tree)?.0),
    );
    report.compare("Commit 20,000 small files", Unit::Cost("seconds"), field)?;

    let (_, ours) = commit()?;
    let serve = |rivals| Result::Ok((rivals, crate::Rivals::sendme_source(rivals, tree)?.1));
    let theirs = rivals.as_ref().map(serve).transpose()?;
    let checkout = || {
        let (mirror, copy) = (Home::new()?, scratch()?);
        warm(ours.home.0.path())?;
        let mut checkout = mirror.command(&["folder", "checkout", &ours.link(ours.port)]);
        let (seconds, _) = timed(checkout.arg(copy.path().join("tree")))?;
        check_copy(tree, copy.path()).map(|()| seconds)
    };
    let field = Field::default().with("feedmesh", checkout).with_some(
        "sendme",
        &theirs,
        |(rivals, source)| rivals.sendme_fetch(source, tree),
    );
    report.compare("First checkout of 20,000 small files", Unit::Cost("seconds"), field)
}
