//! End-to-end tests of the `train` binary, in one executable so that they link once.

mod command_line;
mod configs;
mod failures;
mod fine_tuning;
mod gpu;
mod installed;
mod library;
mod limits;
mod named_data;
mod own_data;
mod own_model;
mod problems;
mod pytorch;
mod real_files;
mod report;
mod resume;
mod sandbox;
mod slurm;
mod stored_own_data;
mod sweep;
mod tensorboard;
mod text;
mod threads;
mod torchscript;
mod traces;
mod training;
