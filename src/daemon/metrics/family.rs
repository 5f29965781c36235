//! Counts that were kept elsewhere, as the `prometheus` crate's metric families.
//!
//! The crate's own counters would put atomics on the packet path, and its histogram cannot be
//! filled from bucket counts.

use prometheus::proto::{self, MetricFamily, MetricType};

use crate::relay::Histogram;
use crate::wire::Side;

type Labels<'a> = [(&'a str, &'a str)];

/// A metric of which each `T` has some series. It is a counter if its name ends in `_total`.
pub struct Metric<T> {
    pub name: &'static str,
    pub help: &'static str,
    pub add: fn(&T, &mut MetricFamily, &Labels<'_>),
}

/// Declares a table of metrics: the help, the name and the [`Series`] of each.
macro_rules! metrics {
    ($table:ident of $it:ident: $kind:ty; $(#[doc = $help:literal] $name:ident: $series:expr,)*) => {
        pub const $table: &[super::family::Metric<$kind>] = &[$(super::family::Metric {
            name: stringify!($name),
            help: $help.trim_ascii(),
            add: |#[allow(unused_variables)] $it, family, labels| {
                super::family::Series::add_to($series, family, labels)
            },
        },)*];
    };
}
pub(super) use metrics;

impl<T> Metric<T> {
    /// With the series of each item, under its labels. The format has no family without series.
    pub fn family<'a, const N: usize>(
        &self,
        items: impl IntoIterator<Item = ([(&'a str, &'a str); N], &'a T)>,
    ) -> Option<MetricFamily>
    where
        T: 'a,
    {
        let mut family = MetricFamily::default();
        family.set_name(self.name.into());
        family.set_help(self.help.into());
        for (labels, item) in items {
            (self.add)(item, &mut family, &labels);
        }
        (!family.get_metric().is_empty()).then_some(family)
    }
}

/// One value, or several that a label tells apart.
pub trait Series {
    fn add_to(self, family: &mut MetricFamily, labels: &Labels<'_>);
}

/// The name of a label, and each of its values with the series that have it.
pub struct By<I>(pub &'static str, pub I);

impl<I: IntoIterator<Item = (impl ToString, impl Series)>> Series for By<I> {
    fn add_to(self, family: &mut MetricFamily, labels: &Labels<'_>) {
        for (value, series) in self.1 {
            series.add_to(family, &[labels, &[(self.0, &value.to_string())]].concat());
        }
    }
}

pub fn by_leg<S: Series>(series: impl Fn(Side) -> S) -> impl Series {
    By("leg", Side::BOTH.map(|side| (side, series(side))))
}

impl Series for f64 {
    fn add_to(self, family: &mut MetricFamily, labels: &Labels<'_>) {
        if family.name().ends_with("_total") {
            let mut counter = proto::Counter::default();
            counter.set_value(self);
            add(family, MetricType::COUNTER, labels).set_counter(counter);
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(self);
            add(family, MetricType::GAUGE, labels).set_gauge(gauge);
        }
    }
}

impl Series for u64 {
    fn add_to(self, family: &mut MetricFamily, labels: &Labels<'_>) {
        (self as f64).add_to(family, labels);
    }
}

impl Series for &Histogram {
    fn add_to(self, family: &mut MetricFamily, labels: &Labels<'_>) {
        let mut so_far = 0;
        let bucket = |(&bound, count): (&f64, &u64)| {
            so_far += count;
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(so_far);
            bucket
        };
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(self.bounds.iter().zip(&self.counts).map(bucket).collect());
        histogram.set_sample_count(self.count());
        histogram.set_sample_sum(self.sum);
        add(family, MetricType::HISTOGRAM, labels).set_histogram(histogram);
    }
}

impl<S: Series> Series for Option<S> {
    fn add_to(self, family: &mut MetricFamily, labels: &Labels<'_>) {
        self.into_iter().for_each(|it| it.add_to(family, labels));
    }
}

fn add<'a>(
    family: &'a mut MetricFamily,
    kind: MetricType,
    labels: &Labels<'_>,
) -> &'a mut proto::Metric {
    let pair = |&(name, value): &(&str, &str)| {
        let mut pair = proto::LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pair
    };
    family.set_field_type(kind);
    let series = family.mut_metric().push_mut(proto::Metric::default());
    series.set_label(labels.iter().map(pair).collect());
    series
}
