"""From the keys of [model] and [plant] to a fleet, and the model that a controller knows."""
