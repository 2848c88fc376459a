//! End-to-end tests of the `train` binary, in one executable so that they link once.

mod command_line;
mod configs;
mod problems;
mod pytorch;
mod sandbox;
mod tensorboard;
mod traces;
mod training;
