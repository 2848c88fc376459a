//! The report's HTML: one file, with no script and nothing to fetch.

use super::figures::Figure;
use super::groups::Group;
use super::quantity::{COSTS, Cost};
use super::{Ranking, scores};
use crate::yaml::plain;

const STYLE: &str = include_str!("page.css");
/// Starts the attribute that names a figure's file.
const FILE: &str = "data-file=\"";
const HOW_TO_READ: &str = "A line is the mean over the seeds that reach that far, geometric on a \
    logarithmic axis, and its band runs from the lowest seed to the highest. A cross marks where a \
    run diverged. Seconds and gradients count only the rule's own work, and none done for the log.";

/// A report is known by this, also one of an earlier release.
pub(super) const OPENING: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#;
const OF_SCORES: &str = "Means over the seeds. The baseline always answers the commonest training \
    class, or the training mean. The standard error is from the chance of which samples were held out.";

pub(super) fn render(groups: &[Group], ranking: &Ranking, figures: &[Figure]) -> String {
    let mut names = Vec::from_iter(groups.iter().map(|group| plain(group.runs[0].setting("name"))));
    names.dedup();
    let title = escape(&names.join(", "));
    let (curves, results): (Vec<_>, Vec<_>) =
        figures.iter().partition(|figure| figure.cost.is_some());
    let [curves, results] =
        [curves, results].map(|figures| String::from_iter(figures.into_iter().map(figure)));
    let choice = |(index, cost): (usize, &Cost)| {
        let (id, title, checked) = (cost.id, cost.title, if index == 0 { " checked" } else { "" });
        format!(
            r#"<input type="radio" name="cost" id="{id}"{checked}><label for="{id}">{title}</label>"#
        )
    };
    let choices = String::from_iter(COSTS.iter().enumerate().map(choice));
    let (ranked, explanation, runs) =
        (table(ranking.cells()), escape(&ranking.explanation()), table(run_cells(groups)));
    let scores = scores_section(groups);
    format!(
        r#"{OPENING}
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{STYLE}</style>
<h1>{title}</h1>
{ranked}
<p>{explanation}</p>
<div class="figures">{results}</div>
{scores}<section>
<h2>Curves</h2>
<p>{HOW_TO_READ}</p>
Against {choices}
<div class="figures">{curves}</div>
</section>
<h2>Runs</h2>
{runs}
</html>
"#
    )
}

fn scores_section(groups: &[Group]) -> String {
    let Some(cells) = scores::cells(groups) else { return String::new() };
    let by_class = scores::by_class(groups);
    let state = if by_class.len() == 1 { " open" } else { "" };
    let details = by_class.into_iter().map(|(title, tables)| {
        let (title, tables) = (escape(&title), String::from_iter(tables.into_iter().map(table)));
        format!("<details{state}><summary>{title}</summary>{tables}</details>\n")
    });
    format!("<h2>Scores</h2>\n{}\n<p>{OF_SCORES}</p>\n{}", table(cells), String::from_iter(details))
}

fn figure(figure: &Figure) -> String {
    let class = figure.cost.map_or(String::new(), |cost| format!("against {cost}"));
    let (description, file) = (escape(&figure.description), &figure.file_name);
    format!(
        "<figure {FILE}{file}\" class=\"{class}\" role=\"img\" aria-label=\"{description}\">{}</figure>\n",
        figure.svg
    )
}

/// The files of the figures on a page that [`render`] wrote.
pub(super) fn figure_files(page: &str) -> impl Iterator<Item = &str> {
    let names = page.split(FILE).skip(1).filter_map(|rest| Some(rest.split_once('"')?.0));
    names.filter(|name| name.ends_with(".svg") && !name.contains(['/', '\\']))
}

fn run_cells(groups: &[Group]) -> Vec<Vec<String>> {
    let mut rows = vec![["runs", "seed", "status", "folder"].map(String::from).to_vec()];
    for group in groups {
        for run in &group.runs {
            let reason = run.summary.as_ref().and_then(|summary| summary["reason"].as_str());
            let status =
                reason.map_or(run.status().into(), |why| format!("{}: {why}", run.status()));
            let warnings = run.summary.iter().filter_map(|summary| summary["warnings"].as_array());
            let status = warnings
                .flatten()
                .fold(status, |text, warning| format!("{text}. Warning: {}", plain(warning)));
            let folder = run.folder.display().to_string();
            rows.push(vec![group.label.clone(), plain(run.setting("seed")), status, folder]);
        }
    }
    rows
}

/// The first row holds the headings.
fn table(rows: Vec<Vec<String>>) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells = cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
        format!("<tr>{}</tr>\n", String::from_iter(cells))
    };
    let rows = String::from_iter(rows.iter().enumerate().map(row));
    format!("<div class=\"scroll\"><table>\n{rows}</table></div>")
}

fn escape(text: &str) -> String {
    let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&#39;")];
    entities.iter().fold(text.into(), |text, (character, entity)| text.replace(character, entity))
}
