"""The paper's returns on the refrigerator. Its mean temperature errors are these over -200."""

RETURNS = {"behaviour": -270, "no_filter": -640, "filter": -78, "model_update": -74}
