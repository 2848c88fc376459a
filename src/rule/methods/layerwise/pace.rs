//! What a tensor's origin decides of its steps.

use super::judge::{Origin, Verdict};

/// The share of a new tensor at the usual batch, and the most at any.
const NEW_SHARE: f64 = 0.18;
const USUAL_BATCH: f64 = 128.0;
const MAX_NEW_SHARE: f64 = 0.25;
const MAX_HEAD_SHARE: f64 = 0.3;
const WARMUP_STEPS: f64 = 12.0;

pub(super) struct Pace {
    /// The usual step at first, as a share of the tensor's size.
    share: f64,
    /// The steps after which that has fallen by √2.
    half_life: f64,
    /// A long memory shortens the steps once the training set is learnt.
    pub beta2: f64,
    /// The steps before it may grow freely. Fine-tuning always starts with a steady descent, and
    /// longer steps there only overfit.
    patience: f64,
}

impl Pace {
    pub fn of(Verdict { origin, width, outputs, .. }: Verdict, batch_size: f64) -> Self {
        // A wide network sums more entries' steps in each output, and has more to lose.
        let half_life = (500.0 / width).powi(2).max(20.0);
        let patience = (width / 4.0).powi(2).min(1000.0);
        let fine_tuning = |share| Self { share, half_life, beta2: 0.999, patience };
        // Each of many classes is seen seldom, and needs longer steps for longer.
        let for_classes = (0.012 * outputs.sqrt()).max(0.004 * outputs);
        let head = |least: f64| Self {
            half_life: half_life.max(5.0 * outputs),
            ..fine_tuning(for_classes.clamp(least, MAX_HEAD_SHARE))
        };
        match origin {
            Origin::Trained | Origin::Neck => fine_tuning((0.06 / width.sqrt()).max(1.15 / width)),
            Origin::Normalised => fine_tuning(0.36 / width.sqrt()),
            Origin::Head => head((2.4 / width).max(0.02)),
            Origin::Adapter => Self { half_life: 80.0, beta2: 0.98, ..fine_tuning(NEW_SHARE) },
            Origin::AdaptersHead => head(0.09),
            Origin::New => Self {
                share: (NEW_SHARE * (batch_size / USUAL_BATCH).sqrt()).min(MAX_NEW_SHARE),
                half_life: f64::INFINITY,
                beta2: 0.98,
                patience: 1.0,
            },
        }
    }

    /// The usual step at the tensor's step `t`, as a share of its size.
    pub fn share(&self, t: f64) -> f64 {
        self.share * (t / WARMUP_STEPS).min(1.0) / (1.0 + t / self.half_life).sqrt()
    }

    /// How much of a longer step it may take.
    pub fn freedom(&self, t: f64) -> f64 {
        (t / self.patience).min(1.0)
    }
}
