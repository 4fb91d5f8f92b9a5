"""wandb's own reader of stored keys. `wandb.login` would also call its server."""

import wandb
from wandb.sdk.lib.wbauth import read_netrc_auth


def has_stored_key() -> bool:
    return read_netrc_auth(host=wandb.setup().settings.base_url) is not None
