//! Single parts, each through what it offers to the others.

mod config_gateway;
mod config_spelling;
mod congestion_algorithm;
mod daemon_flows;
mod daemon_metrics_parse;
mod lab_figures;
mod lab_path;
mod lab_statistics;
mod lab_transfers;
mod lab_transfers_completion;
mod path_moving_rate;
mod path_resume;
mod port_tap_checksum;
mod port_tap_vnet;
mod relay_policy;
mod units;
mod wire_parse;
