//! Continuing a prompt with a model of text.

use anyhow::{Result, ensure};

use super::trained::Trained;
use crate::data::Unseen;
use crate::math::random::{Purpose, Random};

#[derive(Clone, Copy)]
pub(crate) struct Generation {
    /// In bytes.
    pub length: usize,
    /// Divides the logits. At 0 the likeliest byte is taken.
    pub temperature: f64,
    /// `None` is the run's.
    pub seed: Option<u64>,
}

impl Trained {
    /// The `prompt`, and what the model writes after it.
    pub fn generate(mut self, prompt: Vec<u8>, generation: Generation) -> Result<Vec<u8>> {
        // With no prompt, it starts a line.
        let unseen = usize::from(prompt.is_empty());
        let mut text = if prompt.is_empty() { b"\n".into() } else { prompt };
        let context = self.preprocessing.input.shape[0];
        let (mut network, x) = self.network(Unseen::blank(&self.preprocessing.input)?)?;
        let mut random =
            Random::new(generation.seed.unwrap_or(self.spec.seed), Purpose::Generation);
        for _ in 0..generation.length {
            let logits = network.next_byte_logits(&x, &text, context)?;
            ensure!(
                logits.iter().any(|logit| logit.is_finite())
                    && !logits.iter().any(|logit| logit.is_nan()),
                "the model's output is not finite. Train it again"
            );
            text.push(draw(&logits, generation.temperature, random.uniform()) as u8);
        }
        Ok(text.split_off(unseen))
    }
}

/// The index at this `quantile` of softmax(logits / temperature).
fn draw(logits: &[f64], temperature: f64, quantile: f64) -> usize {
    let largest = logits.iter().copied().fold(f64::MIN, f64::max);
    let odds =
        |&logit: &f64| if logit == largest { 1.0 } else { ((logit - largest) / temperature).exp() };
    let mut left = quantile * logits.iter().map(odds).sum::<f64>();
    let is_reached = |logit| {
        left -= odds(logit);
        left < 0.0
    };
    logits.iter().position(is_reached).unwrap_or(logits.len() - 1)
}

#[cfg(test)]
mod tests {
    use super::draw;

    #[test]
    fn each_index_is_drawn_by_its_tempered_probability() {
        let logits = [1.0, 0.0, 4.0].map(f64::ln);
        for (temperature, wanted) in [(1.0, [60, 0, 240]), (2.0, [100, 0, 200]), (0.0, [0, 0, 300])]
        {
            let mut counts = [0; 3];
            (0..300).for_each(|at| {
                counts[draw(&logits, temperature, (f64::from(at) + 0.5) / 300.0)] += 1
            });
            assert_eq!(counts, wanted);
        }
    }
}
