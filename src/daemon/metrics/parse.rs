//! Reads values back from a scrape. The `prometheus` crate only writes the text format.

/// The total of the samples of `name` that carry all of `labels`, if there are any.
pub fn sum(scrape: &str, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
    let samples = scrape.lines().filter_map(|line| {
        let (series, value) = line.rsplit_once(' ')?;
        let (found, carried) = series.split_at(series.find('{').unwrap_or(series.len()));
        let carries = |(key, value): &(&str, &str)| {
            let leads = ['{', ','].map(|lead| format!("{lead}{key}={value:?}"));
            leads.iter().any(|label| carried.contains(label))
        };
        (found == name && labels.iter().all(carries)).then(|| value.parse::<f64>().ok())?
    });
    samples.reduce(|total, value| total + value)
}
