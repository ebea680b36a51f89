"""Checksums of the published files: D4RL's from TensorFlow Datasets, NeoRL's from its loader."""

# ruff: noqa: E501
CHECKSUMS = {
    "halfcheetah-random-v2": "sha256:25407aef85b5d16c0f36b4149341edb4acc6a9e88c1db529b2de19e7464874ba",
    "halfcheetah-medium-v2": "sha256:41324e8487a9556d8cfa4538827f8937f4d63dae3030825ebc9f3a726ed08ca0",
    "halfcheetah-medium-replay-v2": "sha256:48d494a4770c11f48260736dec090b78bdca8375647ed4d24bfa5b6610c7f683",
    "halfcheetah-medium-expert-v2": "sha256:015db75dae5bbe8e94029b71fa0bafc2073365df0c94744e71031189f3f79c06",
    "hopper-random-v2": "sha256:63103ef7059db4c0819bd054f4e83ff339030b50bcdb46bdbe50385f234b5054",
    "hopper-medium-v2": "sha256:5bdf1bc4a713c82941de44633df669b36c89850b652a25985166796d25cf71a0",
    "hopper-medium-replay-v2": "sha256:e121c5f7c9857a307baa9edc6a2c3b48e85fedb9ac316ecddd0f48ca7ef4e39b",
    "hopper-medium-expert-v2": "sha256:9d51ad87f8c905be3880d84c6140bcdb7fbf39a19e046a237f238ba34fec9e26",
    "walker2d-random-v2": "sha256:4e863bb6090cf4a461548bd470564b32f1ae5b32ef3085f816b2ede7f092e7fa",
    "walker2d-medium-v2": "sha256:cf00f43add04c17fdfc2958dd581dea0851b2e5bedbe6fda073758a8f841aeda",
    "walker2d-medium-replay-v2": "sha256:e75de96a4f77acf7d4e0d6fdf0d7ccb177c26c44bb4388e4fd99f543ccfa18db",
    "walker2d-medium-expert-v2": "sha256:6b8d7f868c45bbaedf460be797fb7271b46dee6ebe45fe7a64319f2005b59a04",
    "HalfCheetah-v3-L": "md5:5afc938d022d5ae6afed25397d457e8d",
    "HalfCheetah-v3-M": "md5:b13bd54a0466f86455939a1175762a2a",
    "HalfCheetah-v3-H": "md5:e253a2613de6acbbb05ad0441e4949b8",
    "Hopper-v3-L": "md5:95a0c17014ba9fc45e739c820f3910ef",
    "Hopper-v3-M": "md5:c54404ee2f9b3eeb9168b35d48dca341",
    "Hopper-v3-H": "md5:91e711f30d4379cd627f63acfcfeb3c7",
    "Walker2d-v3-L": "md5:3e88129538b30400b5b2b81d7f5a0044",
    "Walker2d-v3-M": "md5:a93baf6c53b578cd8c2286ccc1f837d9",
    "Walker2d-v3-H": "md5:ad15293c78a204fa20bb05e5206d0cb4",
}
