"""What a fit returns: results, summaries, comparisons and saved models."""
