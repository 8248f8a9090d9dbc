"""Lets PyTorch's CPU tensors stand for those of GPU 1, while GPU 0 is the current one."""

STREAM = 55


def install(monkeypatch):
    import torch

    from riccatix._routes import torch_operator

    monkeypatch.setattr(torch_operator, "CUDA_DEVICES", ("cpu",))
    monkeypatch.setattr(torch_operator, "_stream_of", lambda device: STREAM)
    monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda tensor: (2, 1))
