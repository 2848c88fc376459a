//! The code in a TorchScript archive. PyTorch prints it in one layout, with a statement a line.

use std::collections::BTreeMap;

/// A damaged file's classes may hold each other.
const MAX_MODULES: usize = 100_000;

#[derive(Default)]
pub(super) struct Source {
    /// By their dotted names, as in `__torch__.torch.nn.functional`.
    pub files: BTreeMap<String, String>,
    /// The dotted name of the network's own class.
    pub root: String,
}

/// The network, or a module in it.
pub(super) struct Submodule<'a> {
    /// The attributes that lead to it.
    pub path: Vec<&'a str>,
    pub class: &'a str,
    pub code: &'a str,
}

impl Submodule<'_> {
    /// As in a state dict.
    pub fn name(&self) -> String {
        self.path.join(".")
    }

    pub fn has_statistics(&self) -> bool {
        declares_buffer(self.code, "running_mean")
    }

    /// Whether it calls a function of PyTorch's whose name starts so, as a trace or a script would.
    pub fn calls(&self, function: &str) -> bool {
        ["torch", "functional"].iter().any(|home| self.code.contains(&format!("{home}.{function}")))
    }
}

fn declares_buffer(code: &str, name: &str) -> bool {
    let quoted = format!("\"{name}\"");
    code.lines().any(|line| line.starts_with("  __buffers__") && line.contains(&quoted))
}

impl Source {
    pub fn contains(&self, text: &str) -> bool {
        self.files.values().any(|file| file.contains(text))
    }

    /// Whether any class has a buffer that is called as the end of this dotted `name`.
    pub fn may_be_buffer(&self, name: &str) -> bool {
        let last = name.rsplit('.').next().unwrap_or(name);
        self.files.values().any(|file| declares_buffer(file, last))
    }

    pub fn looks_tokens_up(&self) -> bool {
        ["embedding", "embedding_bag", "one_hot", "index", "index_select"]
            .iter()
            .any(|operator| self.contains(&format!("torch.{operator}(")))
    }

    /// The code of the module class with this dotted name.
    pub fn class(&self, name: &str) -> Option<&str> {
        let (file, class) = name.rsplit_once('.')?;
        let file = self.files.get(file)?;
        let code = &file[file.find(&format!("class {class}(Module):\n"))?..];
        let next = code.match_indices('\n').find(|(at, _)| !code[at + 1..].starts_with(' '));
        Some(next.map_or(code, |(at, _)| &code[..=at]))
    }

    /// The network comes first.
    pub fn modules(&self) -> Vec<Submodule<'_>> {
        let module = |path, class| Some(Submodule { path, class, code: self.class(class)? });
        let (mut modules, mut next) = (Vec::from_iter(module(Vec::new(), &self.root[..])), 0);
        while let Some(parent) = modules.get(next).filter(|_| modules.len() < MAX_MODULES) {
            let child = |(name, class)| module([&parent.path[..], &[name]].concat(), class);
            let attributes =
                parent.code.lines().filter(|_| parent.path.len() < 100).filter_map(attribute);
            let children = Vec::from_iter(attributes.filter_map(child));
            modules.extend(children);
            next += 1;
        }
        modules
    }
}

/// The name and the type that a line of a class declares.
fn attribute(line: &str) -> Option<(&str, &str)> {
    let line = line.strip_prefix("  ").filter(|line| !line.starts_with(' '))?;
    let unusual =
        line.strip_prefix("__annotations__[\"").and_then(|rest| rest.split_once("\"] = "));
    unusual.or_else(|| line.split_once(" : "))
}

/// Each call of `torch.{operator}` in the `code`: where it starts, and its arguments.
pub(super) fn calls<'a>(code: &'a str, operator: &str) -> Vec<(usize, Vec<&'a str>)> {
    let opening = format!("torch.{operator}(");
    let arguments = |call: &'a str| {
        let (mut arguments, mut start, mut depth) = (Vec::new(), 0, 0);
        for (at, byte) in call.bytes().enumerate() {
            match (byte, depth) {
                (b',' | b')', 0) => {
                    arguments.push(call[std::mem::replace(&mut start, at + 1)..at].trim());
                    if byte == b')' {
                        break;
                    }
                }
                (b'(' | b'[' | b'{', _) => depth += 1,
                (b')' | b']' | b'}', _) => depth -= 1,
                (b'\n', _) => break,
                _ => {}
            }
        }
        arguments
    };
    code.match_indices(&opening)
        .map(|(at, _)| (at, arguments(&code[at + opening.len()..])))
        .collect()
}
