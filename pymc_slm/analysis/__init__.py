"""From a posterior to what people report."""
