"""The parts of a model. Each owns its named blocks of parameters, and says what they mean."""
