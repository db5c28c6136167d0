"""The certificate's own passes over the rows. No solver uses them."""
