//! Checks for recurrent layers. `nn.LSTM` checks its input's shape in Python, which a trace leaves
//! out, and the operator under it then writes past the end of its memory.

use super::source::calls;

pub(super) const OPERATORS: [&str; 4] = ["lstm", "gru", "rnn_tanh", "rnn_relu"];
/// The dotted name of the file that [`definitions`] gives.
pub(super) const FILE: &str = "__torch__.autostep_checked";

const CHECK: &str = r#"def check(input: Tensor, states: List[Tensor], weights: List[Tensor], layers: int, batch_first: bool) -> NoneType:
  features = torch.size(weights[0], 1)
  if torch.dim(input) != 3 or torch.size(input, -1) != features or torch.numel(input) == 0:
    message = torch.format("its recurrent layer takes 3 axes, the last of {}, and gets {}", features, torch.size(input))
    ops.prim.RaiseException(message, "builtins.ValueError")
  if ops.prim.dtype(input) != ops.prim.dtype(weights[0]):
    ops.prim.RaiseException("its recurrent layer gets another type of number than its weights have", "builtins.ValueError")
  sizes = [torch.size(weights[1], 1), torch.floordiv(torch.size(weights[1], 0), 4)]
  for index in range(torch.len(states)):
    state = states[index]
    wanted = [layers, torch.size(input, 0 if batch_first else 1), sizes[index]]
    if torch.size(state) != wanted:
      message0 = torch.format("its recurrent layer starts from a state of {}, and needs {}", torch.size(state), wanted)
      ops.prim.RaiseException(message0, "builtins.ValueError")
    if ops.prim.dtype(state) != ops.prim.dtype(input):
      ops.prim.RaiseException("its recurrent layer starts from a state of another dtype", "builtins.ValueError")
    if ops.prim.device(state) != ops.prim.device(input):
      ops.prim.RaiseException("its recurrent layer's state and input are not on the same device", "builtins.ValueError")
  return None
"#;

/// A function for each operator, which checks its arguments and passes them on.
pub(super) fn definitions() -> String {
    let definition = |operator: &str| {
        let (state, states, results) = match operator {
            "lstm" => ("List[Tensor]", "state", "Tensor, Tensor, Tensor"),
            _ => ("Tensor", "[state]", "Tensor, Tensor"),
        };
        format!(
            "def {operator}(input: Tensor, state: {state}, weights: List[Tensor], has_biases: bool, \
             layers: int, dropout: float, train: bool, bidirectional: bool, batch_first: bool) \
             -> Tuple[{results}]:\n  \
             _0 = {FILE}.check(input, {states}, weights, 2 * layers if bidirectional else layers, \
             batch_first)\n  \
             return torch.{operator}(input, state, weights, has_biases, layers, dropout, train, \
             bidirectional, batch_first)\n"
        )
    };
    CHECK.to_string() + &OPERATORS.map(definition).concat()
}

/// Whether a call's `arguments` are those for a packed sequence, which has its lengths second.
pub(super) fn is_packed(arguments: &[&str]) -> bool {
    !matches!(arguments.get(3), Some(&"True" | &"False"))
}

/// The `code`, with those functions called in place of the operators.
pub(super) fn with_checks(mut code: String) -> String {
    for operator in OPERATORS {
        let plain =
            calls(&code, operator).into_iter().filter(|(_, arguments)| !is_packed(arguments));
        for at in Vec::from_iter(plain.map(|(at, _)| at).rev()) {
            code.replace_range(at..at + "torch".len(), FILE);
        }
    }
    code
}
