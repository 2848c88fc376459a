//! One file for each method, which opens with its source and its formula.

mod adagrad;
mod adam;
mod adaptive_sgd;
mod adgd;
mod adgd_accel;
mod adgd_plus;
mod adprox;
mod apg_polyak;
mod argd;
mod argd_ms;
mod armijo;
mod armijo_batch;
mod armijo_batch_accel;
mod auto;
mod barzilai_borwein;
mod bregman_proximal;
mod dog;
mod gd;
mod heavy_ball;
pub(super) mod layerwise;
mod lbfgs;
mod mirror_descent;
mod muon;
mod natural_gradient;
mod nesterov;
mod polyak;
mod prodigy;
mod proximal_point;
mod relative_soap;
mod relative_step;
mod rgd;
mod runge_kutta;
mod schedule_free;
mod sgd;
mod sls;
mod soap;
mod sps;
mod tensor;

use super::Rule;

/// In the order that `train list rules` shows.
pub(super) fn all() -> Vec<Rule> {
    vec![
        auto::rule(),
        layerwise::rule(),
        relative_soap::rule(),
        relative_step::rule(),
        adgd::rule(),
        adaptive_sgd::rule(),
        adgd_plus::rule(),
        adgd_accel::rule(),
        adprox::rule(),
        armijo_batch::rule(),
        armijo_batch_accel::rule(),
        armijo_batch::nonconvex_rule(),
        gd::rule(),
        heavy_ball::rule(),
        nesterov::rule(),
        armijo::rule(),
        polyak::rule(),
        barzilai_borwein::rule(),
        apg_polyak::rule(),
        rgd::rule(),
        argd::rule(),
        argd_ms::rule(),
        rgd::coordinate_rule(),
        argd::coordinate_rule(),
        runge_kutta::rule(),
        tensor::rule(),
        proximal_point::rule(),
        natural_gradient::rule(),
        mirror_descent::rule(),
        bregman_proximal::rule(),
        lbfgs::rule(),
        schedule_free::rule(),
        prodigy::rule(),
        dog::rule(),
        sls::rule(),
        sps::rule(),
        sgd::rule(),
        adam::rule(),
        adam::decoupled_rule(),
        adagrad::rule(),
        muon::rule(),
        soap::rule(),
    ]
}
