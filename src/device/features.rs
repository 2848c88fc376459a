//! What the processor has. Kernels are chosen by this and by shapes, and never by timing, so that a
//! run can be repeated.

#[cfg(target_arch = "x86_64")]
mod detected {
    use std::arch::is_x86_feature_detected;
    use std::arch::x86_64::{__cpuid_count, CpuidResult};
    use std::sync::LazyLock;

    /// The instruction is slow in a virtual machine, so callers keep its answer.
    #[allow(unused_unsafe)]
    fn cpuid(leaf: u32) -> CpuidResult {
        // SAFETY: every x86-64 has this instruction. Later compilers know that too.
        unsafe { __cpuid_count(leaf, 0) }
    }

    pub(crate) fn has_avx2() -> bool {
        fearless_simd::Level::new().as_avx2().is_some()
    }

    pub(crate) fn has_avx512() -> bool {
        is_x86_feature_detected!("avx512f")
    }

    /// Whether our own loops use AVX-512, which they do only from Ice Lake and Zen 4 on.
    pub(crate) fn has_wide_loops() -> bool {
        fearless_simd::Level::new().as_avx512().is_some()
    }

    /// Only on those does libtorch's sgemm, which is MKL's, use AVX-512.
    pub(crate) fn is_intel() -> bool {
        static IS_INTEL: LazyLock<bool> = LazyLock::new(|| cpuid(0).ebx.to_le_bytes() == *b"Genu");
        *IS_INTEL
    }

    pub(crate) fn bf16_instructions() -> Option<&'static str> {
        is_x86_feature_detected!("avx512bf16").then_some("AVX-512 BF16")
    }

    pub(crate) fn has_amx() -> bool {
        const AMX_BF16: u32 = 1 << 22;
        bf16_instructions().is_some() && cpuid(7).edx & AMX_BF16 != 0
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod detected {
    pub(crate) fn has_avx2() -> bool {
        false
    }

    pub(crate) use has_avx2 as has_avx512;
    pub(crate) use has_avx2 as has_amx;
    pub(crate) use has_avx2 as has_wide_loops;
    pub(crate) use has_avx2 as is_intel;

    pub(crate) fn bf16_instructions() -> Option<&'static str> {
        #[cfg(target_arch = "aarch64")]
        return std::arch::is_aarch64_feature_detected!("bf16").then_some("Arm's BF16");
        #[cfg(not(target_arch = "aarch64"))]
        None
    }
}

pub(crate) use self::detected::*;
