//! Which figures a report has, and what goes into each.

use anyhow::Result;

use super::Ranking;
use super::axis::{Axis, Scale};
use super::chart::{self, Line, Style};
use super::curve::{self, Point, Sample};
use super::groups::Group;
use super::ranking::Spread;
use super::runs::Run;
use crate::yaml::plain;

const RESULT_FILE: &str = "result.svg";
/// How far under its peak the step-size axis follows a schedule that runs down to zero.
const DECAY_DECADES: f64 = 2.0;
/// The characters of a value that fit under a tick.
const LONGEST_TICK: usize = 6;

/// What a run spends, and so what its curves are drawn against.
pub(super) struct Cost {
    pub id: &'static str,
    pub title: &'static str,
    field: &'static str,
}

/// The fairest comes first, and the page opens on it.
pub(super) const COSTS: [Cost; 4] = [
    Cost { id: "gradients", title: "gradient evaluations", field: "grad_evals" },
    Cost { id: "steps", title: "steps", field: "step" },
    Cost { id: "epochs", title: "epochs", field: "epoch" },
    Cost { id: "seconds", title: "seconds", field: "seconds" },
];

struct Quantity {
    tag: &'static str,
    title: &'static str,
    scale: Scale,
}

const QUANTITIES: [Quantity; 12] = [
    Quantity { tag: "train/gap", title: "gap to the optimum", scale: Scale::Log },
    Quantity { tag: "train/loss", title: "training loss", scale: Scale::Log },
    Quantity {
        tag: "validation/bits_per_byte",
        title: "validation bits per byte",
        scale: Scale::Linear,
    },
    Quantity { tag: "test/bits_per_byte", title: "test bits per byte", scale: Scale::Linear },
    Quantity { tag: "validation/accuracy", title: "validation accuracy (%)", scale: Scale::Linear },
    Quantity { tag: "test/accuracy", title: "test accuracy (%)", scale: Scale::Linear },
    Quantity { tag: "validation/rmse", title: "validation RMSE", scale: Scale::Log },
    Quantity { tag: "test/rmse", title: "test RMSE", scale: Scale::Log },
    Quantity { tag: "test/loss", title: "test loss", scale: Scale::Log },
    Quantity { tag: "rule/step_size", title: "step size", scale: Scale::Log },
    Quantity { tag: "rule/batch_size", title: "batch size", scale: Scale::Log },
    Quantity { tag: "rule/strong_convexity", title: "strong convexity μ", scale: Scale::Log },
];

pub(super) struct Figure {
    pub file_name: String,
    /// The cost it is drawn against, if it is a figure of curves.
    pub cost: Option<&'static str>,
    pub description: String,
    pub svg: String,
}

fn file_name(quantity: &Quantity, cost: &Cost) -> String {
    format!("{}_vs_{}.svg", quantity.tag.trim_start_matches("rule/").replace('/', "_"), cost.id)
}

pub(super) fn all_file_names() -> impl Iterator<Item = String> {
    let curves =
        QUANTITIES.iter().flat_map(|quantity| COSTS.iter().map(|cost| file_name(quantity, cost)));
    curves.chain([RESULT_FILE.into()])
}

pub(super) fn draw_all(groups: &[Group], ranking: &Ranking) -> Result<Vec<Figure>> {
    let runs = || groups.iter().flat_map(|group| &group.runs);
    let has = |run: &Run, tag| run.values(tag).next().is_some();
    let mut batch_sizes = runs().flat_map(|run| run.values("rule/batch_size"));
    let has_mixed_batches =
        batch_sizes.next().is_some_and(|first| batch_sizes.any(|size| size != first));
    let is_telling = |quantity: &&Quantity| match quantity.tag {
        "train/loss" => runs().any(|run| has(run, "train/loss") && !has(run, "train/gap")),
        "test/loss" => runs().any(|run| {
            has(run, "test/loss") && !has(run, "test/accuracy") && !has(run, "test/rmse")
        }),
        "rule/batch_size" => has_mixed_batches,
        tag => runs().any(|run| has(run, tag)),
    };
    let mut figures = Vec::from_iter(result_against_key(groups, ranking)?);
    for quantity in QUANTITIES.iter().filter(is_telling) {
        for cost in &COSTS {
            // A gradient on 500 samples is not one on 5.
            let in_samples = Cost {
                id: cost.id,
                title: "gradient evaluations × batch size",
                field: "grad_samples",
            };
            let cost =
                if has_mixed_batches && cost.field == "grad_evals" { &in_samples } else { cost };
            figures.push(curves(groups, quantity, cost)?);
        }
    }
    Ok(figures)
}

fn curves(groups: &[Group], quantity: &Quantity, cost: &Cost) -> Result<Figure> {
    let runs = || groups.iter().flat_map(|group| &group.runs);
    // A gap under 0 is rounding, and is left out. A loss under 0 is real.
    let is_signed =
        quantity.tag == "train/loss" && runs().any(|run| run.values(quantity.tag).any(|v| v < 0.0));
    let scale = if is_signed { Scale::Linear } else { quantity.scale };
    let unit = if quantity.tag.ends_with("accuracy") { 100.0 } else { 1.0 };
    let curve = |run: &Run| -> Vec<Point> {
        let place = |(x, y): Point| Some((x, scale.place(unit * y)?));
        run.points(cost.field, quantity.tag).filter_map(place).collect()
    };
    let ends =
        runs().filter_map(|run| run.points(cost.field, quantity.tag).last()).map(|end| end.0);
    let x = Axis::over(cost.title, Scale::Linear, ends.chain([0.0]), 0.01);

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
        let samples = curve::combine(drawn, x.high);
        let framed = match quantity.tag {
            "rule/step_size" if group.runs[0].decays_to_zero() => before_the_tail(&samples),
            _ => &samples,
        };
        extent.extend(framed.iter().flat_map(|sample| [sample.low, sample.high]));
        // A group that logged nothing at all still gets its place in the legend, with the reason.
        let is_silent = group.runs.iter().all(|run| run.values("step").next().is_none());
        if !samples.is_empty() || !crosses.is_empty() || is_silent {
            lines.push(Line { index, label: legend_label(group), samples, crosses });
        }
    }
    // Nor may it flatten the other curves.
    let extent = if sound.is_empty() { wild } else { sound };
    let y = Axis::over(quantity.title, scale, extent.into_iter(), 0.04);
    Ok(Figure {
        file_name: file_name(quantity, cost),
        cost: Some(cost.id),
        description: format!("{} against {}", quantity.title, cost.title),
        svg: chart::draw(&x, &y, &lines, Style::Curves)?,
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
        samples,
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

/// A scale that suits `numbers`, logarithmic if they span a decade, and their places on it.
fn placed(numbers: &[f64]) -> (Scale, Vec<f64>) {
    let [least, most] =
        [f64::min, f64::max].map(|pick| numbers.iter().copied().fold(f64::NAN, pick));
    let scale = if least > 0.0 && most >= 10.0 * least { Scale::Log } else { Scale::Linear };
    (scale, numbers.iter().filter_map(|&number| scale.place(number)).collect())
}
