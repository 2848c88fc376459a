//! The data sets that can be named: their files, their official homes and their checksums.

/// Over ten times the largest set that can be named.
pub(super) const MAX_DOWNLOAD_BYTES: u64 = 2 << 30;

pub(crate) struct Source<'a> {
    /// Also the set's folder in the cache.
    pub name: &'a str,
    /// What the reader needs, in the order it expects. Each may have a compression suffix.
    pub files: &'a [&'a str],
    /// The folders that archives and other tools put those files in.
    pub folders: &'a [&'a str],
    /// The same set in another format, which serves as well.
    pub alternative: Option<&'a Source<'a>>,
    /// Tried in turn.
    pub mirrors: &'a [&'a str],
    pub downloads: &'a [Download<'a>],
}

pub(crate) struct Download<'a> {
    pub file: &'a str,
    pub check: Check<'a>,
}

pub(crate) enum Check<'a> {
    Nothing,
    Md5(&'a str),
    Sha256(&'a str),
    /// For a file with no known checksum, the number of its lines once unpacked.
    Lines(usize),
}

impl Source<'_> {
    /// This format, and then the others.
    pub fn formats(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |format| format.alternative)
    }
}

impl Download<'_> {
    pub fn is_archive(&self) -> bool {
        self.file.ends_with(".tar.gz") || self.file.ends_with(".zip")
    }
}

const fn with_md5(file: &'static str, md5: &'static str) -> Download<'static> {
    Download { file, check: Check::Md5(md5) }
}

const IDX_FILES: &[&str] = &[
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
];

pub(crate) const MNIST: Source = Source {
    name: "mnist",
    files: IDX_FILES,
    folders: &["MNIST/raw", "MNIST"],
    alternative: None,
    // The mirror that torchvision uses comes first: the original site often refuses.
    mirrors: &[
        "https://ossci-datasets.s3.amazonaws.com/mnist/",
        "http://yann.lecun.com/exdb/mnist/",
    ],
    downloads: &[
        with_md5("train-images-idx3-ubyte.gz", "f68b3c2dcbeaaa9fbdd348bbdeb94873"),
        with_md5("train-labels-idx1-ubyte.gz", "d53e105ee54ea40749a09fcbcd1e9432"),
        with_md5("t10k-images-idx3-ubyte.gz", "9fb629c4189551a2d022fa330f9573f3"),
        with_md5("t10k-labels-idx1-ubyte.gz", "ec29112dd5afa0611ce80d1b7f02629c"),
    ],
};

pub(crate) const FASHION_MNIST: Source = Source {
    name: "fashion_mnist",
    files: IDX_FILES,
    folders: &["FashionMNIST/raw", "FashionMNIST", "fashion-mnist"],
    alternative: None,
    mirrors: &[
        "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",
        "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion/",
    ],
    downloads: &[
        with_md5("train-images-idx3-ubyte.gz", "8d4fb7e6c68d591d4c3dfef9ec88bf0d"),
        with_md5("train-labels-idx1-ubyte.gz", "25c81989df183df01b3e8a0aad5dffbe"),
        with_md5("t10k-images-idx3-ubyte.gz", "bef4ecab320f06d8554ea6380940ec79"),
        with_md5("t10k-labels-idx1-ubyte.gz", "bb300cfdad3c16e7a12a480ee83cd310"),
    ],
};

const CIFAR_HOME: &[&str] = &["https://www.cs.toronto.edu/~kriz/"];

pub(crate) const CIFAR10: Source = Source {
    name: "cifar10",
    files: &[
        "data_batch_1.bin",
        "data_batch_2.bin",
        "data_batch_3.bin",
        "data_batch_4.bin",
        "data_batch_5.bin",
        "test_batch.bin",
    ],
    folders: &["cifar-10-batches-bin"],
    alternative: Some(&CIFAR10_PYTHON),
    mirrors: CIFAR_HOME,
    downloads: &[with_md5("cifar-10-binary.tar.gz", "c32a1d4ab5d03f1284b67883e8d87530")],
};

/// What torchvision downloads.
const CIFAR10_PYTHON: Source = Source {
    name: "cifar10",
    files: &[
        "data_batch_1",
        "data_batch_2",
        "data_batch_3",
        "data_batch_4",
        "data_batch_5",
        "test_batch",
    ],
    folders: &["cifar-10-batches-py"],
    alternative: None,
    mirrors: CIFAR_HOME,
    downloads: &[with_md5("cifar-10-python.tar.gz", "c58f30108f718f92721af3b95e74349a")],
};

pub(crate) const CIFAR100: Source = Source {
    name: "cifar100",
    files: &["train.bin", "test.bin"],
    folders: &["cifar-100-binary"],
    alternative: Some(&CIFAR100_PYTHON),
    mirrors: CIFAR_HOME,
    downloads: &[with_md5("cifar-100-binary.tar.gz", "03b5dce01913d631647c71ecec9e9cb8")],
};

const CIFAR100_PYTHON: Source = Source {
    name: "cifar100",
    files: &["train", "test"],
    folders: &["cifar-100-python"],
    alternative: None,
    mirrors: CIFAR_HOME,
    downloads: &[with_md5("cifar-100-python.tar.gz", "eb9058c3a382ffc7106e4002c42a8d85")],
};

const fn libsvm_set(
    name: &'static str,
    files: &'static [&'static str],
    downloads: &'static [Download],
) -> Source<'static> {
    let mirrors = &["https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"];
    Source { name, files, folders: &[], alternative: None, mirrors, downloads }
}

pub(crate) const MUSHROOMS: Source = libsvm_set(
    "mushrooms",
    &["mushrooms"],
    &[with_md5("mushrooms", "2a52251de564d72e772b25211a84f5f8")],
);

pub(crate) const W8A: Source =
    libsvm_set("w8a", &["w8a"], &[with_md5("w8a", "05cdbfad8de0af3887c0e6f42fddc32b")]);

pub(crate) const COVTYPE: Source = libsvm_set(
    "covtype",
    &["covtype.libsvm.binary.scale"],
    &[Download { file: "covtype.libsvm.binary.scale.bz2", check: Check::Lines(581_012) }],
);

pub(crate) const MADELON: Source =
    libsvm_set("madelon", &["madelon"], &[Download { file: "madelon", check: Check::Lines(2000) }]);

pub(crate) const MOVIELENS: Source = Source {
    name: "movielens_100k",
    files: &["u.data"],
    folders: &["ml-100k"],
    alternative: None,
    mirrors: &["https://files.grouplens.org/datasets/movielens/"],
    downloads: &[with_md5("ml-100k.zip", "0e33842e24a9c977be4e0107933c0723")],
};

pub(super) const ALL: [Source; 9] =
    [MNIST, FASHION_MNIST, CIFAR10, CIFAR100, MUSHROOMS, W8A, COVTYPE, MADELON, MOVIELENS];
