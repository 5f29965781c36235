//! The few statistics that all of the lab's figures use. Each is `None` if it has too little to go on.

/// How much a series varies, without keeping it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Spread {
    count: f64,
    sum: f64,
    squares: f64,
}

impl Spread {
    pub fn add(&mut self, value: f64) {
        self.add_zeros(1);
        self.sum += value;
        self.squares += value * value;
    }

    pub fn add_zeros(&mut self, count: u64) {
        self.count += count as f64;
    }

    /// The standard deviation over the mean.
    pub fn variation(&self) -> Option<f64> {
        let ratio = self.count * self.squares / (self.sum * self.sum);
        self.jain().map(|_| (ratio - 1.0).max(0.0).sqrt())
    }

    fn jain(&self) -> Option<f64> {
        let is_defined = self.count > 1.0 && self.sum > 0.0;
        is_defined.then(|| self.sum * self.sum / (self.count * self.squares))
    }
}

/// Jain's index of fairness.
pub fn jain(shares: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut spread = Spread::default();
    shares.into_iter().for_each(|share| spread.add(share));
    spread.jain()
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut spread = Spread::default();
    values.into_iter().for_each(|value| spread.add(value));
    (spread.count > 0.0).then(|| spread.sum / spread.count)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut sorted = Vec::from_iter(values);
    sorted.sort_by(f64::total_cmp);
    let upper = sorted.get(sorted.len() / 2)?;
    Some(upper.midpoint(sorted[(sorted.len() - 1) / 2]))
}
