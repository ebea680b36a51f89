"""The paper's returns on the refrigerator. Its mean temperature errors are these over -200."""

RETURNS = {"behaviour": -270, "no_filter": -640, "filter": -78, "model_update": -74}
WHY_NOT_640 = """\
The paper's -640 without the filter does not reproduce: a good policy stays near the data, where
the plain model is already right. The filter's gain shows in the model's error off the data."""
