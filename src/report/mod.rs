//! `train report`: run folders in, one HTML page and its figures out.

mod axis;
mod chart;
mod curve;
mod figures;
mod groups;
mod label;
mod page;
mod quantity;
mod ranking;
mod runs;
mod scores;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use self::groups::Group;
pub(crate) use self::quantity::Plot;
pub(crate) use self::ranking::{Contender, Ranking};
use crate::io::failure::{blame_input, cannot_write};

/// Where a report went.
pub(crate) struct Written {
    pub page: PathBuf,
    pub figures: PathBuf,
}

/// Reports on every run in or under `folders`.
pub(crate) fn write(folders: &[PathBuf], plots: &[Plot], out: Option<&Path>) -> Result<Written> {
    let page = match (out, folders) {
        (Some(out), _) => out.into(),
        (None, [only]) => only.join("report.html"),
        (None, _) => PathBuf::from("report.html"),
    };
    let runs = check_page(&page).and_then(|()| runs::find(folders)).map_err(blame_input)?;
    plots.iter().try_for_each(|plot| plot.check(&runs)).map_err(blame_input)?;
    let groups = groups::of(runs);
    let contender = |group: &Group| Contender {
        settings: vec![group.label.clone()],
        summaries: group.runs.iter().map(|run| run.summary.clone()).collect(),
    };
    let ranking = Ranking::new(vec!["runs".into()], groups.iter().map(contender).collect());
    let drawn = figures::draw_all(&groups, &ranking, plots)?;

    let stem = page.file_stem().unwrap_or_default().to_string_lossy();
    let figures = page.with_file_name(format!("{stem}_figures"));
    fs::create_dir_all(&figures).map_err(cannot_write(&figures))?;
    // One left from an earlier report would pass for part of this one.
    let earlier = fs::read_to_string(&page).unwrap_or_default();
    for name in figures::usual_file_names().chain(page::figure_files(&earlier).map(String::from)) {
        _ = fs::remove_file(figures.join(name));
    }
    for figure in &drawn {
        let path = figures.join(&figure.file_name);
        fs::write(&path, &figure.svg).map_err(cannot_write(&path))?;
    }
    fs::write(&page, page::render(&groups, &ranking, &drawn)).map_err(cannot_write(&page))?;
    Ok(Written { page, figures })
}

/// A slip here must not overwrite a run's own files, or someone's page.
fn check_page(page: &Path) -> Result<()> {
    let is_html = page.extension().is_some_and(|suffix| suffix == "html" || suffix == "htm");
    ensure!(is_html, "--out: {} doesn't end in .html. Give the page's file name", page.display());
    let earlier = fs::read(page).unwrap_or_default();
    ensure!(
        earlier.is_empty() || earlier.starts_with(page::OPENING.as_bytes()),
        "--out: {} exists, and is no report of ours. Remove it, or give another file",
        page.display()
    );
    Ok(())
}
