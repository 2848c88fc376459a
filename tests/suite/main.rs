//! End-to-end tests of the `train` binary, in one executable so that they link once.

mod command_line;
mod configs;
mod failures;
mod limits;
mod problems;
mod pytorch;
mod report;
mod resume;
mod sandbox;
mod sweep;
mod tensorboard;
mod traces;
mod training;
