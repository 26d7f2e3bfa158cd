"""From a model and its data to the factor that every decision starts from."""
