from support.gpu import fake_gpu, in_process  # noqa: F401
