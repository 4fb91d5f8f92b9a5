"""Whether bfloat16 pays on this machine."""

_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16")  # The last is Arm's.


def cpu_has_bfloat16() -> bool:
    """Without the instructions, products in it take up to six times as long as in float32."""
    import torch

    return any(map(torch.cpu.get_capabilities().get, _INSTRUCTIONS))


def fastest_dtype() -> str:
    import torch

    if torch.cuda.is_available():
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = cpu_has_bfloat16()
    return "bfloat16" if native else "float32"
