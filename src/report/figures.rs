//! Which figures a report has, and what goes into each.

use std::collections::HashSet;

use anyhow::Result;

use super::Ranking;
use super::axis::{Axis, Scale};
use super::chart::{self, Line, Style};
use super::curve::{self, Point, Sample};
use super::groups::Group;
use super::quantity::{COSTS, IN_SAMPLES, Plot, Quantity, USUAL};
use super::ranking::Spread;
use super::runs::Run;
use crate::yaml::plain;

const RESULT_FILE: &str = "result.svg";
/// How far under its peak the step-size axis follows a schedule that runs down to zero.
const DECAY_DECADES: f64 = 2.0;
/// The characters of a value that fit under a tick.
const LONGEST_TICK: usize = 6;

pub(super) struct Figure {
    pub file_name: String,
    /// The cost under which the page shows it, if it has a twin for each.
    pub cost: Option<&'static str>,
    pub description: String,
    pub svg: String,
}

fn file_name(y: &Quantity, x: &Quantity) -> String {
    format!("{}_vs_{}.svg", y.id, x.id)
}

pub(super) fn usual_file_names() -> impl Iterator<Item = String> {
    let names =
        |tag| COSTS.map(|cost| file_name(&Quantity::of_field(tag, &[]), &Quantity::of_cost(&cost)));
    USUAL.iter().flat_map(move |(tag, ..)| names(tag)).chain([RESULT_FILE.into()])
}

pub(super) fn draw_all(groups: &[Group], ranking: &Ranking, plots: &[Plot]) -> Result<Vec<Figure>> {
    let runs = Vec::from_iter(groups.iter().flat_map(|group| &group.runs));
    let mut batch_sizes = runs.iter().flat_map(|run| run.values("rule/batch_size"));
    let has_mixed_batches =
        batch_sizes.next().is_some_and(|first| batch_sizes.any(|size| size != first));
    let is_telling = |tag: &&str| match *tag {
        "train/loss" => runs.iter().any(|run| run.has("train/loss") && !run.has("train/gap")),
        "rule/batch_size" => has_mixed_batches,
        tag => runs.iter().any(|run| run.has(tag)),
    };
    let asked = plots.iter().map(|plot| (&*plot.y, plot.x.as_deref()));
    let usual = USUAL.iter().map(|&(tag, ..)| tag).filter(is_telling).map(|tag| (tag, None));
    let mut figures = Vec::from_iter(result_against_key(groups, ranking)?);
    let mut drawn = HashSet::new();
    for (y, x) in asked.chain(usual).filter(|&pair| drawn.insert(pair)) {
        let y = Quantity::of_field(y, &runs);
        if let Some(x) = x {
            figures.push(curves(groups, &y, &Quantity::of_field(x, &runs))?);
            continue;
        }
        for cost in &COSTS {
            let cost =
                if has_mixed_batches && cost.id == IN_SAMPLES.id { &IN_SAMPLES } else { cost };
            let figure = curves(groups, &y, &Quantity::of_cost(cost))?;
            figures.push(Figure { cost: Some(cost.id), ..figure });
        }
    }
    Ok(figures)
}

fn curves(groups: &[Group], y: &Quantity, x: &Quantity) -> Result<Figure> {
    let curve = |run: &Run| -> Vec<Point> {
        let place = |point: Point| x.place(point.0).zip(y.place(point.1));
        run.points(x.field, y.field).filter_map(place).collect()
    };
    let runs = groups.iter().flat_map(|group| &group.runs);
    let ends = runs.filter_map(|run| run.points(x.field, y.field).last()).map(|end| end.0);
    let cost_axis = x.is_cost().then(|| Axis::over(x.title, x.scale, ends.chain([0.0]), 0.01));

    let (mut lines, mut sound, mut wild) = (Vec::new(), Vec::new(), Vec::new());
    for (index, group) in groups.iter().enumerate() {
        let (diverged, others): (Vec<_>, Vec<_>) =
            group.runs.iter().partition(|run| run.has_diverged());
        let [diverged, others] =
            [diverged, others].map(|runs| Vec::from_iter(runs.into_iter().map(curve)));
        let crosses = Vec::from_iter(diverged.iter().filter_map(|curve| curve.last().copied()));
        // A seed that blew up would take the mean with it, so it shows only as its cross.
        let (drawn, extent) =
            if others.is_empty() { (&diverged, &mut wild) } else { (&others, &mut sound) };
        let strands = match &cost_axis {
            Some(axis) => vec![curve::combine(drawn, axis.high)],
            // A tag may take a value twice, so the seeds have no mean at it.
            None => drawn.iter().map(|curve| curve::path(curve)).collect(),
        };
        for samples in &strands {
            extent.extend_from_slice(match y.field {
                "rule/step_size" if group.runs[0].decays_to_zero() => before_the_tail(samples),
                _ => samples,
            });
        }
        // A group that logged nothing at all still gets its place in the legend, with the reason.
        let is_silent = group.runs.iter().all(|run| !run.has("step"));
        if strands.iter().any(|samples| !samples.is_empty()) || !crosses.is_empty() || is_silent {
            lines.push(Line { index, label: legend_label(group), strands, crosses });
        }
    }
    // Nor may it flatten the other curves.
    let extent = if sound.is_empty() { wild } else { sound };
    let x_axis =
        cost_axis.unwrap_or_else(|| Axis::over(x.title, x.scale, extent.iter().map(|s| s.x), 0.04));
    let y_axis = Axis::over(y.title, y.scale, extent.iter().flat_map(|s| [s.low, s.high]), 0.04);
    Ok(Figure {
        file_name: file_name(y, x),
        cost: None,
        description: format!("{} against {}", y.title, x.title),
        svg: chart::draw(&x_axis, &y_axis, &lines, Style::Curves)?,
    })
}

/// On a log scale, the last steps of a cosine span more decades than all the other curves together.
fn before_the_tail(samples: &[Sample]) -> &[Sample] {
    let peak = samples.iter().map(|sample| sample.mean).fold(f64::NAN, f64::max);
    let last = samples.iter().rposition(|sample| sample.mean >= peak - DECAY_DECADES);
    &samples[..last.map_or(0, |last| last + 1)]
}

fn legend_label(group: &Group) -> String {
    let mut label = group.label.clone();
    for status in ["diverged", "unfinished"] {
        match group.runs.iter().filter(|run| run.status() == status).count() {
            0 => {}
            count if count == group.runs.len() => label += &format!(" ({status})"),
            count => label += &format!(" ({count} {status})"),
        }
    }
    label
}

/// The result against the one key that the groups differ in, if there is just one.
fn result_against_key(groups: &[Group], ranking: &Ranking) -> Result<Option<Figure>> {
    let Some((key, _)) = groups[0].settings.first() else { return Ok(None) };
    if !groups.iter().all(|group| matches!(&group.settings[..], [(only, _)] if only == key)) {
        return Ok(None);
    }
    let values = Vec::from_iter(groups.iter().map(|group| &group.settings[0].1));
    let numbers: Option<Vec<f64>> = values.iter().map(|value| value.as_f64()).collect();
    let (x_scale, places) = match &numbers {
        Some(numbers) => placed(numbers),
        None => (Scale::Linear, Vec::from_iter((0..values.len()).map(|index| index as f64))),
    };

    let measure = ranking.decisive();
    let unit = if measure.is_accuracy() { 100.0 } else { 1.0 };
    let spreads =
        Vec::from_iter(ranking.contenders.iter().map(|contender| contender.spread(measure)));
    let means = Vec::from_iter(spreads.iter().flatten().map(|spread| spread.mean));
    let scale = if measure.is_accuracy() { Scale::Linear } else { placed(&means).0 };
    let sample = |(&x, spread): (&f64, Option<Spread>)| {
        let Spread { mean, deviation } = spread?;
        let place = |sign: f64| scale.place(unit * (mean + sign * deviation.unwrap_or(0.0)));
        Some(Sample { x, mean: place(0.0)?, low: place(-1.0).or(place(0.0))?, high: place(1.0)? })
    };
    let samples = Vec::from_iter(places.iter().zip(spreads).filter_map(sample));
    let y = Axis::over(&measure.title(), scale, samples.iter().flat_map(|s| [s.low, s.high]), 0.1);
    let worst = if measure.is_accuracy() { y.low } else { y.high };
    let diverged =
        places.iter().zip(groups).filter(|(_, group)| group.runs.iter().any(Run::has_diverged));
    let line = Line {
        index: 0,
        label: String::new(),
        strands: vec![samples],
        crosses: diverged.map(|(&x, _)| (x, worst)).collect(),
    };
    let svg = if numbers.is_some() {
        let mut x = Axis::over(key, x_scale, places.iter().copied(), 0.06);
        let ticks =
            Vec::from_iter(places.iter().zip(&values).map(|(at, value)| (*at, plain(value))));
        let is_roomy = places.windows(2).all(|pair| pair[1] - pair[0] > (x.high - x.low) / 12.0);
        if is_roomy && ticks.iter().all(|tick| tick.1.len() <= LONGEST_TICK) {
            x.ticks = ticks;
        }
        chart::draw(&x, &y, &[line], Style::Points)?
    } else {
        chart::draw_rows(&Vec::from_iter(groups.iter().map(|group| &*group.label)), &y, &line)?
    };
    Ok(Some(Figure {
        file_name: RESULT_FILE.into(),
        cost: None,
        description: format!("{} against {key}", measure.title()),
        svg,
    }))
}

/// A scale that suits `numbers`, and their places on it.
fn placed(numbers: &[f64]) -> (Scale, Vec<f64>) {
    let scale = Scale::suiting(numbers);
    (scale, numbers.iter().filter_map(|&number| scale.place(number)).collect())
}
